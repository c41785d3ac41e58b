import { bypassOrRethrow, valueOrThrowBypass } from '../../base/bypass.ts';
import { tryWithoutWaiting } from '../../base/maybe-async.ts';
import { checkTogether, knownCurrentTogether } from '../../freshness/validity.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { ignoringShadow } from '../../tables/context/scopes.ts';
import type { SnapshotEntry } from '../../tables/snapshot-loader.ts';
import { requireMemoryAccess } from './snapshot-reader.ts';

/** Loads the snapshot that EntityManager reads use. Returns its cache entry, unless the caller is in a transaction. */
export async function warmForEntityManager(table: CachedTable): Promise<SnapshotEntry | undefined> {
  const { em, transaction } = table.callers.resolve(undefined);
  const access =
    table.settings.entityManager &&
    tryWithoutWaiting(() => ignoringShadow(table, () => requireMemoryAccess(table, { em, ctx: transaction })));
  if (!access) return undefined;
  const entry = valueOrThrowBypass(table.bareEntry(access.caches, em.schema, 'load'));
  try {
    await (transaction || entry.loader.refusal() ? entry.read(transaction, 'whole') : entry.warm());
    return transaction ? undefined : entry;
  } catch (caught) {
    // A bypass is not an error here: a table that `where` narrows for its finders may be too large to hold whole.
    if (caught instanceof Error) table.monitor.loadFailed(caught, 'its reads go to SQL');
    else bypassOrRethrow(caught);
    return undefined;
  }
}

/** Confirms that all these tables were current together, so that the first read of several does not have to. */
export async function confirmWarmed(entries: readonly (SnapshotEntry | undefined)[]): Promise<void> {
  const all = entries.flatMap((entry) => (entry?.value?.whole && entry.validity?.version ? entry.validity : []));
  if (!knownCurrentTogether(all)) await checkTogether(all, { anew: false }).result;
}
