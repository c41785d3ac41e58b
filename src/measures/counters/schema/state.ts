// Which definitions there are in the schemas that one run of MikroORM's schema generator is about.
import type { EntityMetadata, MikroORM, Transaction } from '@mikro-orm/core';
import { unique } from '../../../base/lists.ts';
import type { Query } from '../../../base/sql.ts';
import { allMetadata, metadataFor } from '../../../mikro-orm/metadata.ts';
import { schemaOf } from '../../../mikro-orm/table-names.ts';
import type { Defined } from '../defined.ts';
import { installedIn } from '../sql/inspect.ts';
import { familyOf } from '../sql/names.ts';
import type { Installation } from '../sql/plan.ts';
import { asInstalled } from './changes.ts';

/** One `CounterSchema` in one ORM. */
export interface Declaration {
  readonly orm: MikroORM;
  readonly definitions: readonly Defined[];
  readonly online: boolean;
}

/** Of the schema generator's options. */
export interface Scope {
  readonly schema?: string | undefined;
  readonly includeWildcardSchema?: boolean | undefined;
}

/** As the generator chooses tables. */
function covers({ config }: MikroORM, { schema, includeWildcardSchema }: Scope, { root }: EntityMetadata): boolean {
  if (root.schema === '*') return !!(schema || includeWildcardSchema);
  return !schema || schema === (root.schema ?? config.get('schema') ?? 'public');
}

const entitiesIn = (orm: MikroORM, scope: Scope) =>
  allMetadata(orm)
    .filter((meta) => !meta.embeddable && covers(orm, scope, meta))
    .map(({ root }) => root);

/** Counters with no owner are in every schema. */
export function declared({ orm, definitions }: Declaration, scope: Scope): Promise<Installation[]> {
  const em = orm.em.fork(scope.schema ? { schema: scope.schema } : {});
  const within = definitions.filter(
    ({ entity }) => !entity || covers(orm, scope, metadataFor(em, entity, 'counters()')),
  );
  return Promise.all(within.map(({ planFor }) => planFor(em).then(asInstalled)));
}

interface Search {
  /** In place of the connection's default schema. */
  readonly home?: string;
  /** Schemas that no entity is in any more. */
  readonly abandoned?: readonly string[];
  readonly ctx?: Transaction;
}

export function installed({ orm }: Declaration, scope: Scope, within: Search = {}): Promise<Installation[]> {
  const query: Query = (sql) => orm.em.getConnection('write').execute(sql, [], 'all', within.ctx);
  const schemas = [undefined, ...entitiesIn(orm, scope)].map((meta) => schemaOf(orm, meta, scope.schema));
  return installedIn(unique([...schemas, ...(within.abandoned ?? [])]), query, within.home);
}

/** A schema can also hold another application's tables, or a tenant's. Their counters are not this run's. */
export function isOwn({ orm }: Declaration, scope: Scope, { prefix }: Installation): boolean {
  return [undefined, ...entitiesIn(orm, scope)].some((meta) => prefix.startsWith(familyOf(meta?.tableName)));
}
