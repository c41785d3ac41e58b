import { randomUUID } from 'node:crypto';
import type { VersionStore } from '../store.ts';

/** Keeps versions in this process. Caches that are given the same store see each other's writes within `ttl`. */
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
          for (const name of tables) tokens.delete(keyOf(name));
        },
        async close() {},
      };
    },
  };
}
