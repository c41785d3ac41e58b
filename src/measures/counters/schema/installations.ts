// Lists the definitions that are declared, and those that are installed, in the schemas that one run of MikroORM's
// schema generator covers.
import type { EntityMetadata, MikroORM, Transaction } from '@mikro-orm/core';
import { unique } from '../../../base/lists.ts';
import type { Query } from '../../../base/sql-types.ts';
import { allMetadata, requireMetadata } from '../../../mikro-orm/metadata.ts';
import { effectiveSchemaOf } from '../../../mikro-orm/table-names.ts';
import type { RegisteredCounters } from '../registry.ts';
import { readInstallations } from '../sql/inspect.ts';
import { familyPrefixOf } from '../sql/names.ts';
import type { Installation } from '../sql/plan.ts';
import { asInstallation } from './migration-script.ts';

/** A `CounterSchema` as it is registered with one ORM. */
export interface CounterSchemaSetup {
  readonly orm: MikroORM;
  readonly definitions: readonly RegisteredCounters[];
  readonly online: boolean;
}

/** The options of the schema generator that decide which schemas it covers. */
export interface GeneratorScope {
  readonly schema?: string | undefined;
  readonly includeWildcardSchema?: boolean | undefined;
}

/** Whether this run includes the entity's table, by the same rule as the generator. */
function covers(
  { config }: MikroORM,
  { schema, includeWildcardSchema }: GeneratorScope,
  { root }: EntityMetadata,
): boolean {
  if (root.schema === '*') return !!(schema || includeWildcardSchema);
  return !schema || schema === (root.schema ?? config.get('schema') ?? 'public');
}

const entitiesIn = (orm: MikroORM, scope: GeneratorScope) =>
  allMetadata(orm)
    .filter((meta) => !meta.embeddable && covers(orm, scope, meta))
    .map(({ root }) => root);

/** The listed definitions whose owners this run covers. A definition with no owner belongs to every schema. */
export function declaredInstallations(
  { orm, definitions }: CounterSchemaSetup,
  scope: GeneratorScope,
): Promise<Installation[]> {
  const em = orm.em.fork(scope.schema ? { schema: scope.schema } : {});
  const within = definitions.filter(
    ({ entity }) => !entity || covers(orm, scope, requireMetadata(em, entity, 'counters()')),
  );
  return Promise.all(within.map(({ planFor }) => planFor(em).then(asInstallation)));
}

interface CatalogSearch {
  /** The schema to use in place of the connection's default. */
  readonly home?: string;
  /** Further schemas to search: those that the migration drops, as no entity is in them any more. */
  readonly abandoned?: readonly string[];
  readonly ctx?: Transaction;
}

/** The definitions that the database has in the schemas of this run. */
export function actualInstallations(
  { orm }: CounterSchemaSetup,
  scope: GeneratorScope,
  within: CatalogSearch = {},
): Promise<Installation[]> {
  const query: Query = (sql) => orm.em.getConnection('write').execute(sql, [], 'all', within.ctx);
  const schemas = [undefined, ...entitiesIn(orm, scope)].map((meta) => effectiveSchemaOf(orm, meta, scope.schema));
  return readInstallations(unique([...schemas, ...(within.abandoned ?? [])]), query, within.home);
}

/**
 * Whether the definition has no owner, or one among this run's entities. A schema can also hold the tables of another
 * application or of a tenant, whose counters must be left alone.
 */
export function isManagedHere({ orm }: CounterSchemaSetup, scope: GeneratorScope, { prefix }: Installation): boolean {
  return [undefined, ...entitiesIn(orm, scope)].some((meta) => prefix.startsWith(familyPrefixOf(meta?.tableName)));
}
