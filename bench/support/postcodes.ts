// A table of a million rows, and keys for it with the skew of real traffic.
import { EntitySchema } from '@mikro-orm/core';

export const [ROWS, MAX_ROWS] = [1_000_000, 50_000];

export function postcodeSchema() {
  const properties = {
    id: { type: 'integer', primary: true },
    code: { type: 'string', unique: true },
    town: { type: 'string' },
  };
  return new EntitySchema({ name: 'Postcode', properties });
}

export const CREATE_POSTCODES = `
  create table postcode as select i as id, 'PC' || i as code, 'Town ' || i % 9973 as town from generate_series(1, ${ROWS}) i;
  alter table postcode add primary key (id), add unique (code); analyze postcode`;

/** Zipf with exponent 1: the id of rank r is drawn in proportion to 1 / r. */
export function zipfFrom(seed) {
  let state = seed;
  return () => {
    state = (state * 48271) % 2147483647;
    return Math.floor(ROWS ** (state / 2147483647));
  };
}
