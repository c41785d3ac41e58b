// Works out which database tables, in which schemas, a read of some entities uses.
import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import type { TableName } from '../base/sql-types.ts';
import type { UserExpression } from '../database/sql/user-expression.ts';
import { EXPRESSION_ALIAS } from './user-expressions.ts';

/**
 * The schema in which an EntityManager with `schema` reads an entity. Undefined for the connection's default schema.
 */
export function effectiveSchemaOf(
  { driver }: Pick<MikroORM, 'driver'>,
  meta: EntityMetadata | undefined,
  schema: string | undefined,
): string | undefined {
  const name = driver.getSchemaName(meta, { schema });
  return name && name !== driver.getPlatform().getDefaultSchemaName() ? name : undefined;
}

/** The tables from which an EntityManager with `schema` reads these entities. */
export function tablesInSchema(
  orm: MikroORM,
  entities: readonly EntityMetadata[],
  schema: string | undefined,
): TableName[] {
  return entities.map((meta) => ({ name: meta.tableName, schema: effectiveSchemaOf(orm, meta, schema) }));
}

/**
 * Returns `schema`, or undefined if an EntityManager without a schema would read these entities from the same tables.
 */
export function normalizeSchema(orm: MikroORM, entities: readonly EntityMetadata[], schema: string | undefined) {
  if (!schema) return undefined;
  const same = entities.every(
    (meta) => effectiveSchemaOf(orm, meta, schema) === effectiveSchemaOf(orm, meta, undefined),
  );
  return same ? undefined : schema;
}

/** Adds to `known` the other tables that the expressions read. With a `schema`, each is also listed in that schema. */
export function withExpressionTables(
  known: readonly TableName[],
  expressions: readonly UserExpression[],
  schema?: string,
) {
  const idOf = (table: TableName) => `${table.schema ?? 'public'}\0${table.name}`;
  const tables = new Map(known.map((table) => [idOf(table), table]));
  const count = tables.size;
  for (const table of expressions.flatMap(({ access }) => [...access.reads.values()])) {
    // This is a column that the scanner took for a table, as in `extract(year from t.since)`.
    if (table.schema === EXPRESSION_ALIAS) continue;
    for (const one of schema ? [table, { name: table.name, schema }] : [table]) tables.set(idOf(one), one);
  }
  return [...known, ...[...tables.values()].slice(count)];
}

/** The lower-case names of the tables that store these entities, or that these expressions read. */
export function sourceTableNames(
  entities: readonly EntityMetadata[],
  expressions: readonly UserExpression[],
): string[] {
  const mapped = entities.map(({ tableName }) => ({ name: tableName }));
  return [...new Set(withExpressionTables(mapped, expressions).map(({ name }) => name.toLowerCase()))];
}
