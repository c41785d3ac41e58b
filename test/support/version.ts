import { Utils } from '@mikro-orm/core';

export const MAJOR = Number.parseInt(Utils.getORMVersion(), 10);
/** Such as 6.4. */
export const VERSION = Number.parseFloat(Utils.getORMVersion());

export function addFilter(em, name, cond, entity) {
  if (MAJOR === 6) em.addFilter(name, cond, [entity]);
  else em.addFilter({ name, cond, entity: [entity] });
}
