import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import type { Bypass } from '../base/bypass.ts';
import { unique } from '../base/lists.ts';
import type { Dialect } from '../database/dialects/dialect.ts';
import type { UserExpression } from '../database/sql/user-expression.ts';
import { pivotsAmong, storageEntitiesOf, tableNamesOf } from '../mikro-orm/metadata.ts';
import { sourceTableNames } from '../mikro-orm/table-names.ts';
import { KeySpec } from '../tables/key-spec.ts';
import type { LoadSpec } from '../tables/load-spec.ts';
import { buildLoadSpec } from '../tables/load-spec.ts';
import type { LoadSpecHost } from '../tables/load-spec-builder.ts';
import type { TableRegistry } from '../tables/table-registry.ts';
import { OwnerScope } from './owner-scope.ts';

/** An entity that a derived function depends on, with its metadata in one ORM. */
export interface ResolvedDependency {
  readonly meta: EntityMetadata;
  /** The property that names each row's owner, if the dependency has one. */
  readonly by: string | undefined;
  /**
   * What is read of the entity, where that is known, as it is for an aggregate. Its many-to-many tables then count only
   * if they are named. Otherwise all those between the dependencies count.
   */
  readonly reads?: {
    readonly where?: object;
    readonly populate?: readonly string[];
    readonly refusal?: Bypass | undefined;
  };
}

/** Given for a `memoList`, which lists rows of its first dependency. The tables that its order joins count too. */
export interface ListOptions {
  readonly orderBy: object | undefined;
}

/** Expands a derived function's dependencies, in one ORM, to all the tables and filters that can affect its values. */
export class FunctionDependencies {
  readonly orm: MikroORM;
  readonly dialect: Dialect;
  /** The first entity named, which stands for the function in errors and events. An aggregate may never read it. */
  readonly meta: EntityMetadata;
  readonly entities: readonly EntityMetadata[];
  /** The entities whose tables the values depend on. */
  readonly sources: readonly EntityMetadata[];
  readonly sourceNames: readonly string[];
  readonly expressions: readonly UserExpression[];
  readonly filtered: readonly EntityMetadata[];
  /** Why no value can be cached, if the dependencies alone show that. */
  readonly refusal: Bypass | undefined;
  readonly ownerScopes: readonly OwnerScope[];
  /** The entities whose keys are compared in memory: that of a list, and those with an owner scope. */
  readonly comparedEntities: readonly EntityMetadata[];
  /**
   * Whether values may be kept past a `ttl` by checking a fingerprint. A list is not, as it costs no more to read again
   * than to check. Nor are values with owners, which are expired one by one.
   */
  readonly keepsByFingerprint: boolean;

  constructor(
    host: LoadSpecHost,
    tables: TableRegistry,
    subject: EntityMetadata,
    dependencies: readonly ResolvedDependency[],
    list: ListOptions | undefined,
  ) {
    this.orm = host.orm;
    this.dialect = host.database.dialect;
    this.entities = unique([subject, ...dependencies.map(({ meta }) => meta)]);
    this.meta = subject;
    const loadSpecs = dependencies.map(({ meta, reads: { where, populate } = {} }, i) => {
      const { dependsOn } = tables.get(meta.class)?.options ?? {};
      return buildLoadSpec(host, meta, { dependsOn, where, populate, orderBy: i === 0 ? list?.orderBy : undefined });
    });
    const readInFull = dependencies.flatMap(({ meta, reads }) => (reads ? [] : meta));
    this.sources = unique([...loadSpecs.flatMap(({ sources }) => sources), ...pivotsAmong(host.orm, readInFull)]);
    this.expressions = loadSpecs.flatMap(({ expressions }) => expressions);
    this.sourceNames = sourceTableNames(this.sources, this.expressions);
    this.filtered = unique(loadSpecs.flatMap(({ filtered }) => filtered));
    this.refusal = [...loadSpecs, ...dependencies.map(({ reads }) => reads)].find((one) => one?.refusal)?.refusal;
    this.ownerScopes = this.#ownerScopesOf(dependencies, loadSpecs);
    this.comparedEntities = unique([...(list ? [this.meta] : []), ...this.ownerScopes.map(({ meta }) => meta)]);
    this.keepsByFingerprint = !list && this.ownerScopes.length === 0;
  }

  keySpec(meta: EntityMetadata, by: readonly string[], option: 'member' | 'by'): KeySpec {
    return new KeySpec(meta, this.orm.driver.getPlatform(), { by }, { option });
  }

  /**
   * Makes a scope of each dependency with `by`. A table that is also read without `by`, or through another entity, gets
   * none, as a change to any of its rows can affect any value.
   */
  #ownerScopesOf(dependencies: readonly ResolvedDependency[], loadSpecs: readonly LoadSpec[]): OwnerScope[] {
    const unowned = dependencies.flatMap(({ meta, by }, i) => {
      const storage = storageEntitiesOf(meta);
      const owned = by && storage.length === 1 ? storage[0] : undefined;
      return loadSpecs[i].sources.filter((source) => source !== owned).map((source) => tableNamesOf(source)[0]);
    });
    const scopes = dependencies.flatMap(({ meta, by }) =>
      by ? new OwnerScope(meta, this.keySpec(meta, [by], 'by')) : [],
    );
    const distinct = new Map(scopes.map((scope) => [`${scope.meta.className} ${scope.columns}`, scope]));
    return [...distinct.values()].filter(({ table }) => !unowned.includes(table));
  }
}
