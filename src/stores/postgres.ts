import type { VersionStore } from '../table/store.ts';
import { Fingerprints } from './fingerprint.ts';

/** Versions that PostgreSQL computes from each table, so that every write is seen, whoever made it. */
export function postgresStore(): VersionStore {
  return {
    name: 'postgres',
    open() {
      const fingerprints = new Fingerprints();
      return {
        fingerprints: true,
        read: (tables, query) => fingerprints.read(tables, query),
        async bump() {},
        async close() {},
      };
    },
  };
}
