import { EntitySchema } from '@mikro-orm/core';

export const ROWS = 50;
export const CODES = Array.from({ length: ROWS }, (_, i) => `c${i}`);

const FILTERS = {
  none: {},
  live: { live: { cond: { deletedAt: null }, default: true } },
  tenant: { tenant: { cond: ({ id }) => ({ tenant: id }), default: true } },
};

/** One entity, `Term`, on the given table. Without `finderCache`, it is not cached. */
export function createTerms(tableName, { finderCache, filter = 'none', schema } = {}) {
  class Term {}
  if (finderCache) Term.finderCache = finderCache();
  const [text, integer] = [{ type: 'string' }, { type: 'integer' }];
  const properties = {
    id: { ...integer, primary: true },
    tenant: integer,
    code: { ...text, unique: filter !== 'tenant' },
    name: text,
    position: integer,
    deletedAt: { type: 'datetime', nullable: true },
  };
  return {
    Term,
    schemas: [new EntitySchema({ class: Term, tableName, schema, properties, filters: FILTERS[filter] })],
  };
}

/** `rows` rows for each tenant, with the index that a lookup by code needs. */
export const termsSql = (table, tenants, rows = ROWS) => `
  create table ${table} (id int primary key, tenant int not null, code varchar(255) not null,
    name varchar(255) not null, position int not null, deleted_at timestamptz, unique (code, tenant));
  insert into ${table} select i + 1, 1 + i / ${rows}, 'c' || i % ${rows}, 'Term number ' || i, i * 7 % ${rows}
    from generate_series(0, ${tenants * rows - 1}) i;
  ${tenants > 1 ? `create index on ${table} (tenant);` : ''}
  analyze ${table};`;

/** The schemas `<prefix>1` and up, each with a table `term`. */
export async function createSchemas(em, prefix, count) {
  for (let i = 1; i <= count; i++)
    await em.execute(`create schema ${prefix}${i}; ${termsSql(`${prefix}${i}.term`, 1)}`);
}
