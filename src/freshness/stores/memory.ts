import { randomUUID } from 'node:crypto';
import { keyedChanges } from '../keyed-changes.ts';
import type { VersionStore } from '../store.ts';

/**
 * A store that keeps versions in this process, and the default on databases other than PostgreSQL. It cannot see the
 * writes of other processes, which show only after `expiresIn`. Caches that are given the same store see each other's
 * writes within `ttl`.
 *
 * @example
 * ```ts
 * import { FinderCache, memoryStore } from 'mikro-orm-finder-cache';
 *
 * new FinderCache({ store: memoryStore(), expiresIn: 300_000 });
 * ```
 */
export function memoryStore(): VersionStore {
  const tokens = new Map<string, string>();
  return {
    name: 'memory',
    open({ database }) {
      const keyOf = (table: string) => `${database}\0${table.toLowerCase()}`;
      return {
        async read(tables) {
          return tables.map(({ name }) => {
            const token = tokens.get(keyOf(name)) ?? randomUUID();
            tokens.set(keyOf(name), token);
            return token;
          });
        },
        async bump(tables) {
          for (const name of tables) {
            const [old, token] = [tokens.get(keyOf(name)), randomUUID()];
            const keyed = keyedChanges.get(tables)?.get(name);
            tokens.set(keyOf(name), token);
            if (keyed && old) keyed.tokens = [old, token];
          }
        },
        async close() {},
      };
    },
  };
}
