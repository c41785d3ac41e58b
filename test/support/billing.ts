import { namedRows } from '../../src/named-rows.ts';
import { billingEntities } from './billing-model.ts';
import { isMissing } from './databases.ts';
import { createWorld } from './world.ts';

export const DATABASES = ['postgres', 'mariadb', 'sqlite'].filter((one) => one === 'postgres' || !isMissing(one));
export const STATUSES = { draft: { label: 'Draft' }, paid: { label: 'Paid', final: true } };

export async function billing({ table, status, schema, rows = STATUSES, ...options } = {}) {
  const model = billingEntities({ table, status, schema });
  const world = await createWorld({ entities: Object.values(model), ...options });
  const stored = (...fields) =>
    world.oracle.em
      .fork()
      .find(model.Status, {}, { orderBy: { id: 'asc' }, filters: false })
      .then((all) => all.map((row) => fields.map((field) => row[field])));
  return { ...world, ...model, statuses: namedRows(model.Status, 'code', rows), em: world.orm.em.fork(), stored };
}

export const writesIn = (statements) => statements.filter((sql) => !/^\s*(select|with)\b/i.test(sql));
