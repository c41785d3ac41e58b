import { EntitySchema } from '@mikro-orm/core';
import { cached } from '../../src/index.ts';
import { createWorld } from './world.ts';

const [integer, text] = [{ type: 'integer' }, { type: 'string' }];
const id = { ...integer, primary: true };

export const BY_TENANT = { tenant: { cond: ({ id }) => ({ tenant: id }), default: true } };

/** `rows` terms for each of `tenants` tenants, in one table. Every tenant has the codes `c0` and up. */
export async function terms({ tenants = 3, rows = 3, filters = BY_TENANT, properties, table, ...options } = {}) {
  const Term = cached(
    new EntitySchema({
      name: 'Term',
      filters,
      properties: { id, tenant: { ...integer, nullable: true }, code: text, ...properties?.(() => Term) },
    }),
    table,
  );
  const seed = `insert into term (id, tenant, code)
    select i + 1, 1 + i / ${rows}, 'c' || i % ${rows} from generate_series(0, ${tenants * rows - 1}) i`;
  const world = await createWorld({ entities: [Term], seed, ...options });
  const emOf = (tenant, orm = world.orm) => {
    const em = orm.em.fork();
    em.setFilterParams('tenant', { id: tenant });
    return em;
  };
  const byCode = (tenant) => Term.finderCache('code').using(emOf(tenant));
  return { ...world, Term, emOf, byCode, stats: () => world.cache.stats().Term };
}

/** The schemas `t0` and up, each with one plan whose `owner` is the schema's name. */
export async function schemas(count, table) {
  const Plan = cached(new EntitySchema({ name: 'Plan', schema: '*', properties: { id, owner: text } }), table);
  const names = Array.from({ length: count }, (_, i) => `t${i}`);
  const create = (name) => `create schema ${name}; create table ${name}.plan (id int primary key, owner text);
    insert into ${name}.plan values (1, '${name}');`;
  const world = await createWorld({ entities: [Plan], seed: names.map(create).join('') });
  const emOf = (schema) => world.orm.em.fork({ schema });
  const finder = (schema) => Plan.finderCache().using(emOf(schema));
  return { ...world, Plan, names, emOf, finder, stats: () => world.cache.stats().Plan };
}

export const scans = (statements) => statements.filter((sql) => sql.includes('hashtextextended'));
