// Answers a hand-written select in the connection's place, from the statement cache or by sending it.
import { addAbortListener } from 'node:events';
import { Bypass, IN_SHADOW } from '../../base/bypass.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { StatementResult } from '../../tables/snapshot/answer-caches.ts';
import { ReadVerifier } from '../verification/read-verifier.ts';
import { handWrittenBypass, type SelectSlot, type SelectSlots } from './hand-written-select.ts';
import { answerOf, type ReplayedSelect, SENT_ONCE, SelectReplay } from './select-replay.ts';
import type { SelectRecord } from './select-throttle.ts';

const ABORTED = handWrittenBypass('the read was aborted');
const NOT_KEPT_YET = new Bypass('transaction', "'handWritten' keeps no result that was read in a transaction", {
  remedy: 'Read it once outside a transaction',
});
const QUEUED = new Bypass('transaction', 'an earlier statement of the transaction is under way, and may write', {
  remedy: 'Await that statement first',
});
const TOO_LARGE = handWrittenBypass(
  "the result is too large for 'handWritten' to keep, or has a value that cannot be copied",
  'Select fewer rows or columns',
);

export interface HandWrittenSelect extends ReplayedSelect {
  readonly signal: AbortSignal | undefined;
  readonly record: SelectRecord;
  /** Whether it comes behind a statement of its transaction that has not been answered. */
  readonly queued: boolean;
  /** Sends it as the caller asked. */
  send(): Promise<StatementResult>;
  /** Sends it to the primary. Undefined if `send` does. */
  readonly sendToPrimary: (() => Promise<StatementResult>) | undefined;
  /** Counts it as a bypass. */
  bypassed(why: Bypass): void;
}

function findSlot(slots: SelectSlots, select: HandWrittenSelect): MaybeAsync<SelectSlot | Bypass> {
  const { signal } = select;
  if (signal?.aborted) return ABORTED;
  if (select.queued) return QUEUED;
  const work = slots.slotFor(select);
  if (!signal || !(work instanceof Promise)) return work;
  // A caller that gives up does not wait for a load, which goes on for the others.
  return new Promise((resolve, reject) => {
    const listener = addAbortListener(signal, () => resolve(ABORTED));
    work.then(resolve, reject).finally(() => listener[Symbol.dispose]());
  });
}

/** Queues the caller's answer to be compared with the other side's. `served` is undefined if SQL gave it. */
function compare(slots: SelectSlots, select: HandWrittenSelect, result: StatementResult, served?: CachedTable[]): void {
  const [table] = served ?? select.tables;
  const verifier = ReadVerifier.of(table.database);
  const replay = verifier.prepare(() => new SelectReplay(table, slots, select, answerOf(result)));
  if (replay) verifier.submit(replay, { served, rows: replay.first.items.length, answer: () => replay.first });
}

async function sendAndKeep(select: HandWrittenSelect, { results, key, sources }: SelectSlot): Promise<StatementResult> {
  const { send, sendToPrimary } = select;
  try {
    // A replica may be behind the version under which the result is kept.
    const result = await sources[0].table.database.guardAgainstStrays(sendToPrimary ?? send);
    if (!select.hasChanged()) results.keep(key, result);
    return result;
  } catch (error) {
    // The primary may be down, and the caller had asked for a replica.
    if (sendToPrimary) return send();
    throw error;
  }
}

export async function serveSelect(slots: SelectSlots, select: HandWrittenSelect): Promise<StatementResult> {
  const found = findSlot(slots, select);
  const slot = found instanceof Promise ? await found : found;
  if (slot instanceof Bypass) {
    select.bypassed(slot);
    const result = await select.send();
    if (slot === IN_SHADOW) compare(slots, select, result);
    return result;
  }
  const kept = slot.results.get(slot.key);
  if (kept) {
    select.record.hit();
    const served = [...new Set(slot.sources.map(({ table }) => table))];
    for (const { monitor } of served) monitor.hit();
    if (served.some(({ sampler }) => sampler?.shouldSample())) compare(slots, select, kept.result, served);
    return kept.result;
  }
  // A transaction may see its own writes, including some that the cache could not detect.
  const refusal = slot.results.cannotKeep(slot.key) ? TOO_LARGE : select.context && NOT_KEPT_YET;
  if (!select.context) select.record.missed();
  select.bypassed(refusal || SENT_ONCE);
  return refusal ? select.send() : sendAndKeep(select, slot);
}
