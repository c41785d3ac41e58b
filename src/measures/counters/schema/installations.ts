// Which definitions there are in the schemas that one run of MikroORM's schema generator is about.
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

/** One `CounterSchema` in one ORM. */
export interface CounterSchemaSetup {
  readonly orm: MikroORM;
  readonly definitions: readonly RegisteredCounters[];
  readonly online: boolean;
}

/** Of the schema generator's options. */
export interface GeneratorScope {
  readonly schema?: string | undefined;
  readonly includeWildcardSchema?: boolean | undefined;
}

/** As the generator chooses tables. */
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

/** Counters with no owner are in every schema. */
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
  /** In place of the connection's default schema. */
  readonly home?: string;
  /** Schemas that no entity is in any more. */
  readonly abandoned?: readonly string[];
  readonly ctx?: Transaction;
}

export function actualInstallations(
  { orm }: CounterSchemaSetup,
  scope: GeneratorScope,
  within: CatalogSearch = {},
): Promise<Installation[]> {
  const query: Query = (sql) => orm.em.getConnection('write').execute(sql, [], 'all', within.ctx);
  const schemas = [undefined, ...entitiesIn(orm, scope)].map((meta) => effectiveSchemaOf(orm, meta, scope.schema));
  return readInstallations(unique([...schemas, ...(within.abandoned ?? [])]), query, within.home);
}

/** A schema can also hold another application's tables, or a tenant's. Their counters are not this run's. */
export function isManagedHere({ orm }: CounterSchemaSetup, scope: GeneratorScope, { prefix }: Installation): boolean {
  return [undefined, ...entitiesIn(orm, scope)].some((meta) => prefix.startsWith(familyPrefixOf(meta?.tableName)));
}
