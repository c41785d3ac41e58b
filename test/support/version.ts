import { Utils } from '@mikro-orm/core';

export const MAJOR = Number.parseInt(Utils.getORMVersion(), 10);
/** Such as 6.4. */
export const VERSION = Number.parseFloat(Utils.getORMVersion());

export function addFilter(em, name, cond, entity) {
  if (MAJOR === 6) em.addFilter(name, cond, [entity]);
  else em.addFilter({ name, cond, entity: [entity] });
}

/** In 6.5 before 6.5.9, the schema generator declares a key with no sequence twice, which PostgreSQL refuses. */
export function declareKeysOnce(orm) {
  if (VERSION !== 6.5) return;
  const { schema } = orm;
  const generate = schema.getCreateSchemaSQL.bind(schema);
  schema.getCreateSchemaSQL = async (options) =>
    (await generate(options)).replace(/ primary key(?=.*, constraint "\w+" primary key \()/g, '');
}
