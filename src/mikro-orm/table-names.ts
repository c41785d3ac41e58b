import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import type { TableName } from '../base/sql.ts';
import type { Expression } from '../database/sql/expression.ts';
import { ALIAS } from './expressions.ts';

/** Undefined for the connection's default schema. */
export function schemaOf(
  { driver }: Pick<MikroORM, 'driver'>,
  meta: EntityMetadata | undefined,
  schema: string | undefined,
): string | undefined {
  const name = driver.getSchemaName(meta, { schema });
  return name && name !== driver.getPlatform().getDefaultSchemaName() ? name : undefined;
}

/** The tables in which an EntityManager with `schema` reads these entities. */
export function tablesIn(orm: MikroORM, entities: readonly EntityMetadata[], schema: string | undefined): TableName[] {
  return entities.map((meta) => ({ name: meta.tableName, schema: schemaOf(orm, meta, schema) }));
}

/** Undefined if an EntityManager with `schema` reads these entities where a plain one does. */
export function normalizeSchema(orm: MikroORM, entities: readonly EntityMetadata[], schema: string | undefined) {
  if (!schema) return undefined;
  const same = entities.every((meta) => schemaOf(orm, meta, schema) === schemaOf(orm, meta, undefined));
  return same ? undefined : schema;
}

/** `known`, then the other tables that expressions name. With a `schema`, each of those is also looked for there. */
export function withNamedTables(known: readonly TableName[], expressions: readonly Expression[], schema?: string) {
  const idOf = (table: TableName) => `${table.schema ?? 'public'}\0${table.name}`;
  const tables = new Map(known.map((table) => [idOf(table), table]));
  const count = tables.size;
  for (const table of expressions.flatMap(({ access }) => [...access.reads.values()])) {
    // As in extract(year from t.since).
    if (table.schema === ALIAS) continue;
    for (const one of schema ? [table, { name: table.name, schema }] : [table]) tables.set(idOf(one), one);
  }
  return [...known, ...[...tables.values()].slice(count)];
}

/** In lower case, the name of each table that these entities are stored in, or that these expressions read. */
export function sourceNamesOf(entities: readonly EntityMetadata[], expressions: readonly Expression[]): string[] {
  const mapped = entities.map(({ tableName }) => ({ name: tableName }));
  return [...new Set(withNamedTables(mapped, expressions).map(({ name }) => name.toLowerCase()))];
}
