import { bypassOrRethrow, valueOrThrowBypass } from '../../base/bypass.ts';
import { tryWithoutWaiting } from '../../base/maybe-async.ts';
import { checkTogether, knownCurrentTogether } from '../../freshness/validity.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { ignoringShadow } from '../../tables/context/scopes.ts';
import type { SnapshotEntry } from '../../tables/snapshot-loader.ts';
import { requireMemoryAccess } from './snapshot-reader.ts';

/** Loads the rows that EntityManager reads use. Gives their keeper, unless the caller is in a transaction. */
export async function warmForEntityManager(table: CachedTable): Promise<SnapshotEntry | undefined> {
  const { em, transaction } = table.callers.resolve(undefined);
  const admitted =
    table.settings.entityManager &&
    tryWithoutWaiting(() => ignoringShadow(table, () => requireMemoryAccess(table, { em, ctx: transaction })));
  if (!admitted) return undefined;
  const keeper = valueOrThrowBypass(table.bareEntry(admitted.caches, em.schema, 'load'));
  try {
    await (transaction || keeper.loader.refusal() ? keeper.read(transaction, 'whole') : keeper.warm());
    return transaction ? undefined : keeper;
  } catch (caught) {
    // A bypass is no fault: a table that 'where' narrows may be too large to hold whole.
    if (caught instanceof Error) table.monitor.loadFailed(caught, 'its reads go to SQL');
    else bypassOrRethrow(caught);
    return undefined;
  }
}

/** Finds a moment at which all these tables were current, so that no read of several has to. */
export async function confirmWarmed(keepers: readonly (SnapshotEntry | undefined)[]): Promise<void> {
  const all = keepers.flatMap((keeper) => (keeper?.value?.whole && keeper.validity?.version ? keeper.validity : []));
  if (!knownCurrentTogether(all)) await checkTogether(all, { anew: false }).result;
}
