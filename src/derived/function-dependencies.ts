import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import type { Bypass } from '../base/bypass.ts';
import { unique } from '../base/lists.ts';
import type { Dialect } from '../database/dialects/dialect.ts';
import type { UserExpression } from '../database/sql/user-expression.ts';
import { pivotsAmong, storageEntitiesOf, tableNamesOf } from '../mikro-orm/metadata.ts';
import { sourceTableNames } from '../mikro-orm/table-names.ts';
import type { TableDirectory } from '../tables/cached-table.ts';
import { KeySpec } from '../tables/key-spec.ts';
import type { LoadSpec } from '../tables/load-spec.ts';
import { buildLoadSpec } from '../tables/load-spec.ts';
import type { LoadSpecHost } from '../tables/load-spec-builder.ts';
import { OwnerScope } from './owner-scope.ts';

/** One of a function's `dependsOn`, in one ORM. */
export interface ResolvedDependency {
  readonly meta: EntityMetadata;
  readonly by: string | undefined;
  /** Set where it is known what is read of it. Its many-to-many tables then count only if they are named. */
  readonly reads?: {
    readonly where?: object;
    readonly populate?: readonly string[];
    readonly refusal?: Bypass | undefined;
  };
}

/** Set for a list of the first dependency's rows. */
export interface ListOptions {
  readonly orderBy: object | undefined;
}

/** What a derived function depends on, in one ORM. */
export class FunctionDependencies {
  readonly orm: MikroORM;
  readonly dialect: Dialect;
  /** The first entity that was named, which names it in errors and events. An aggregate need not read it. */
  readonly meta: EntityMetadata;
  readonly entities: readonly EntityMetadata[];
  /** The entities whose tables its values depend on. */
  readonly sources: readonly EntityMetadata[];
  readonly sourceNames: readonly string[];
  readonly expressions: readonly UserExpression[];
  readonly filtered: readonly EntityMetadata[];
  readonly refusal: Bypass | undefined;
  readonly ownerScopes: readonly OwnerScope[];
  /** The entities whose keys are compared in memory. */
  readonly comparedEntities: readonly EntityMetadata[];
  /** A list costs no more to read again than to check, and values with owners are expired one by one. */
  readonly keepsByFingerprint: boolean;

  constructor(
    host: LoadSpecHost,
    tables: TableDirectory,
    subject: EntityMetadata,
    dependencies: readonly ResolvedDependency[],
    list: ListOptions | undefined,
  ) {
    this.orm = host.orm;
    this.dialect = host.database.dialect;
    this.entities = unique([subject, ...dependencies.map(({ meta }) => meta)]);
    this.meta = subject;
    const plans = dependencies.map(({ meta, reads: { where, populate } = {} }, i) => {
      const { dependsOn } = tables.get(meta.class)?.options ?? {};
      return buildLoadSpec(host, meta, { dependsOn, where, populate, orderBy: i === 0 ? list?.orderBy : undefined });
    });
    const opaque = dependencies.flatMap(({ meta, reads }) => (reads ? [] : meta));
    this.sources = unique([...plans.flatMap(({ sources }) => sources), ...pivotsAmong(host.orm, opaque)]);
    this.expressions = plans.flatMap(({ expressions }) => expressions);
    this.sourceNames = sourceTableNames(this.sources, this.expressions);
    this.filtered = unique(plans.flatMap(({ filtered }) => filtered));
    this.refusal = [...plans, ...dependencies.map(({ reads }) => reads)].find((one) => one?.refusal)?.refusal;
    this.ownerScopes = this.#ownersOf(dependencies, plans);
    this.comparedEntities = unique([...(list ? [this.meta] : []), ...this.ownerScopes.map(({ meta }) => meta)]);
    this.keepsByFingerprint = !list && this.ownerScopes.length === 0;
  }

  keySpec(meta: EntityMetadata, by: readonly string[]): KeySpec {
    return new KeySpec(meta, this.orm.driver.getPlatform(), { by });
  }

  /** A table that is also read as a whole, or through another entity, has no owners. */
  #ownersOf(dependencies: readonly ResolvedDependency[], plans: readonly LoadSpec[]): OwnerScope[] {
    const unowned = dependencies.flatMap(({ meta, by }, i) => {
      const storage = storageEntitiesOf(meta);
      const owned = by && storage.length === 1 ? storage[0] : undefined;
      return plans[i].sources.filter((source) => source !== owned).map((source) => tableNamesOf(source)[0]);
    });
    const scopes = dependencies.flatMap(({ meta, by }) => (by ? new OwnerScope(meta, this.keySpec(meta, [by])) : []));
    const distinct = new Map(scopes.map((scope) => [`${scope.meta.className} ${scope.columns}`, scope]));
    return [...distinct.values()].filter(({ table }) => !unowned.includes(table));
  }
}
