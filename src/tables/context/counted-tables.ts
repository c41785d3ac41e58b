// A write to a counted table also changes its owner's table, through the counter's trigger. The cached catalog shows
// that trigger only some time after its migration, so the counters that this process defines are consulted as well.
import type { MikroORM } from '@mikro-orm/core';
import { getOrInsert } from '../../base/maps.ts';
import { comparableName } from '../../base/sql-types.ts';
import { type CountedTables, registeredCounters } from './process.ts';

/**
 * Makes a function that maps each counted table to its owners' tables. It returns the same map until the definitions
 * change, so a caller can detect a change by identity.
 */
export function countedTablesIn(orm: MikroORM): () => ReadonlyMap<string, ReadonlySet<string>> {
  let seen: CountedTables[] = [];
  let owners = new Map<string, Set<string>>();
  const isRegistered = (definition: CountedTables) => registeredCounters.has(definition);
  return () => {
    if (seen.length === registeredCounters.size && seen.every(isRegistered)) return owners;
    seen = [...registeredCounters];
    owners = new Map();
    for (const [table, owner] of seen.flatMap(({ counting }) => [...counting(orm)])) {
      getOrInsert(owners, comparableName(table), () => new Set()).add(comparableName(owner));
    }
    return owners;
  };
}
