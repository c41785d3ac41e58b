// What the counters in this process say of their triggers. The catalog says it too, but only some time after an `up`.
import type { MikroORM } from '@mikro-orm/core';
import { comparable } from '../../base/sql.ts';

/** Each table whose writes can change a counter's column, with the table of that column. */
export type Counting = (orm: MikroORM) => Iterable<readonly [table: string, owner: string]>;

const all = new Set<Counting>();
let byOrm = new WeakMap<MikroORM, Map<string, Set<string>>>();

export function addCounting(counting: Counting, replaced: readonly Counting[]): void {
  for (const one of replaced) all.delete(one);
  all.add(counting);
  byOrm = new WeakMap();
}

/** The owners' tables by those that they count. It is the same map until a definition is added. */
export function countedIn(orm: MikroORM): ReadonlyMap<string, ReadonlySet<string>> {
  const known = byOrm.get(orm);
  if (known) return known;
  const owners = new Map<string, Set<string>>();
  for (const [table, owner] of [...all].flatMap((counting) => [...counting(orm)])) {
    owners.set(comparable(table), (owners.get(comparable(table)) ?? new Set<string>()).add(comparable(owner)));
  }
  byOrm.set(orm, owners);
  return owners;
}
