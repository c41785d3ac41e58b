import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import type { TableName } from '../base/sql-types.ts';
import type { UserExpression } from '../database/sql/user-expression.ts';
import { EXPRESSION_ALIAS } from './user-expressions.ts';

/** Undefined for the connection's default schema. */
export function effectiveSchemaOf(
  { driver }: Pick<MikroORM, 'driver'>,
  meta: EntityMetadata | undefined,
  schema: string | undefined,
): string | undefined {
  const name = driver.getSchemaName(meta, { schema });
  return name && name !== driver.getPlatform().getDefaultSchemaName() ? name : undefined;
}

/** The tables in which an EntityManager with `schema` reads these entities. */
export function tablesInSchema(
  orm: MikroORM,
  entities: readonly EntityMetadata[],
  schema: string | undefined,
): TableName[] {
  return entities.map((meta) => ({ name: meta.tableName, schema: effectiveSchemaOf(orm, meta, schema) }));
}

/** Undefined if an EntityManager with `schema` reads these entities where a plain one does. */
export function normalizeSchema(orm: MikroORM, entities: readonly EntityMetadata[], schema: string | undefined) {
  if (!schema) return undefined;
  const same = entities.every(
    (meta) => effectiveSchemaOf(orm, meta, schema) === effectiveSchemaOf(orm, meta, undefined),
  );
  return same ? undefined : schema;
}

/** `known`, then the other tables that expressions name. With a `schema`, each of those is also looked for there. */
export function withExpressionTables(
  known: readonly TableName[],
  expressions: readonly UserExpression[],
  schema?: string,
) {
  const idOf = (table: TableName) => `${table.schema ?? 'public'}\0${table.name}`;
  const tables = new Map(known.map((table) => [idOf(table), table]));
  const count = tables.size;
  for (const table of expressions.flatMap(({ access }) => [...access.reads.values()])) {
    // As in extract(year from t.since).
    if (table.schema === EXPRESSION_ALIAS) continue;
    for (const one of schema ? [table, { name: table.name, schema }] : [table]) tables.set(idOf(one), one);
  }
  return [...known, ...[...tables.values()].slice(count)];
}

/** In lower case, the name of each table that these entities are stored in, or that these expressions read. */
export function sourceTableNames(
  entities: readonly EntityMetadata[],
  expressions: readonly UserExpression[],
): string[] {
  const mapped = entities.map(({ tableName }) => ({ name: tableName }));
  return [...new Set(withExpressionTables(mapped, expressions).map(({ name }) => name.toLowerCase()))];
}
