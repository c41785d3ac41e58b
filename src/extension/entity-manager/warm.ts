import { asBypass, unlessBypass } from '../../base/bypass.ts';
import { atOnce } from '../../base/maybe-async.ts';
import { checkTogether, knownTogether } from '../../freshness/validity.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { pastShadow } from '../../tables/context/scopes.ts';
import type { SnapshotKeeper } from '../../tables/snapshot-loader.ts';
import { admit } from './reader.ts';

/** Loads the rows that EntityManager reads use. Gives their keeper, unless the caller is in a transaction. */
export async function warmForEntityManager(table: CachedTable): Promise<SnapshotKeeper | undefined> {
  const { em, transaction } = table.callers.resolve(undefined);
  const admitted =
    table.settings.entityManager && atOnce(() => pastShadow(table, () => admit(table, { em, ctx: transaction })));
  if (!admitted) return undefined;
  const keeper = unlessBypass(table.bareKeeper(admitted.caches, em.schema, 'load'));
  try {
    await (transaction || keeper.loader.refusal() ? keeper.read(transaction, 'whole') : keeper.warm());
    return transaction ? undefined : keeper;
  } catch (caught) {
    // A bypass is no fault: a table that 'where' narrows may be too large to hold whole.
    if (caught instanceof Error) table.monitor.loadFailed(caught, 'its reads go to SQL');
    else asBypass(caught);
    return undefined;
  }
}

/** Finds a moment at which all these tables were current, so that no read of several has to. */
export async function confirmWarmed(keepers: readonly (SnapshotKeeper | undefined)[]): Promise<void> {
  const all = keepers.flatMap((keeper) => (keeper?.value?.whole && keeper.validity?.version ? keeper.validity : []));
  if (!knownTogether(all)) await checkTogether(all, { anew: false }).result;
}
