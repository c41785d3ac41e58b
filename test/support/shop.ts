import { EntitySchema } from '@mikro-orm/core';
import { cached } from '../../src/index.ts';
import { createWorld } from './world.ts';

export const REFERENCES = ['status', 'country', 'currency', 'plan', 'channel'];

function shopEntities(table, relation) {
  const id = { type: 'integer', primary: true };
  const small = Object.fromEntries(
    REFERENCES.map((name) => {
      const properties = { id, code: { type: 'string', unique: true }, name: { type: 'string' } };
      return [name, cached(new EntitySchema({ name: name[0].toUpperCase() + name.slice(1), properties }), table)];
    }),
  );
  const references = REFERENCES.map((name) => [
    name,
    { kind: 'm:1', entity: () => small[name], ref: true, ...relation },
  ]);
  const Order = new EntitySchema({
    name: 'Order',
    tableName: 'orders',
    properties: { id, ...Object.fromEntries(references) },
  });
  return { Order, Status: small.status, entities: [Order, ...Object.values(small)] };
}

const SHOP_ROWS = `
  ${REFERENCES.map((name) => `insert into ${name} select i, 'c' || i, '${name} ' || i from generate_series(1, 7) i;`).join('')}
  insert into orders (id, ${REFERENCES.map((name) => `${name}_id`)})
  select i, ${REFERENCES.map((_, n) => `1 + i % ${n + 3}`)} from generate_series(1, 100) i;
`;

/** A warm world of 100 orders, each with five references to cached tables. `twin` has the oracle's entities. */
export async function shop({ table, relation, ...rest } = {}) {
  const [model, twin] = [shopEntities(table, relation), shopEntities(table, relation)];
  const world = await createWorld({
    entities: model.entities,
    oracleEntities: twin.entities,
    seed: SHOP_ROWS,
    ...rest,
  });
  await world.cache.warm();
  return { ...model, ...world, twin, fork: () => world.orm.em.fork() };
}
