import { Bypass } from '../base/bypass.ts';
import { ASK_DATABASE, castKey, NO_MATCH } from '../base/column-types/codec.ts';
import { copyValue } from '../base/copy.ts';
import { valueIfReady } from '../base/maybe-async.ts';
import { AnswerList, answerFromSharedRow } from '../extension/verification/comparable-answer.ts';
import {
  type AnswerPremise,
  failureAsAnswer,
  forkForReplay,
  type MemoryAnswer,
  type ReadReplay,
} from '../extension/verification/read-replay.ts';
import { ReadVerifier } from '../extension/verification/read-verifier.ts';
import { rowsModePremise } from '../extension/verification/staleness-checks.ts';
import type { Caller } from '../tables/context/caller-gate.ts';
import { IndexedRows } from '../tables/snapshot/indexed-rows.ts';
import type { ComparableKey, GivenKey } from '../tables/snapshot/lookup-keys.ts';
import type { TableSnapshot } from '../tables/snapshot/table-snapshot.ts';
import type { SnapshotEntry } from '../tables/snapshot-loader.ts';
import { TenantViewEntry } from '../tables/tenant-view-entry.ts';
import { type FinderTarget, type LookupKind, snapshotForCaller } from './finder-target.ts';

/** For the database's word on a key, which is kept as it came. Where SQL now says otherwise, that word is old. */
const OUTDATED: AnswerPremise = async () => false;

/** What a lookup has taken from `seen` beyond the rows of a whole table. */
function databasePremises(
  { table, spec }: FinderTarget,
  sought: readonly GivenKey[],
  seen: TableSnapshot,
  keeper: SnapshotEntry,
) {
  const { whole, codecs } = seen;
  if (spec.compute || sought.length === 0) return [];
  const asked = sought.map(({ values }) => ({ values, cast: castKey(spec.fields.map(codecs), values) }));
  if (!seen.canIndex(spec) || asked.some(({ cast }) => cast === ASK_DATABASE)) return [OUTDATED];
  if (whole) return [];
  // A row's own values do not show whether those that it carries have changed.
  if (table.loadSpec.sources.length > 1) return [OUTDATED];
  const wanted = asked.filter((one): one is ComparableKey => one.cast !== NO_MATCH);
  const found = valueIfReady(seen.byKeys(spec, wanted, 'never', undefined));
  return [found ? rowsModePremise({ table, entry: keeper, spec, codecs, wanted, found }) : OUTDATED];
}

class LookupReplay<T> implements ReadReplay {
  readonly table;
  readonly given: unknown[];
  readonly #by: FinderTarget;
  readonly #reading: LookupKind<T>;
  readonly #caller: Caller;
  readonly #sought: readonly GivenKey[];

  constructor(by: FinderTarget, reading: LookupKind<T>, { em }: Caller, sought: readonly GivenKey[]) {
    const { table, spec } = by;
    // The caller may change an object that it has passed as a key.
    const keyOf = (key: unknown) => (spec.names.length > 1 ? spec.parts(key) : key);
    this.#sought = copyValue(sought.map(({ key, values }) => ({ key: keyOf(key), values }))) as GivenKey[];
    this.table = table;
    this.given = this.#sought.map(({ key }) => key);
    this.#by = by;
    this.#reading = reading;
    this.#caller = { em: forkForReplay(em), transaction: undefined };
  }

  describe(): string {
    const call = this.#sought.length > 1 ? 'findMany(?)' : this.#reading.call;
    return `${this.table.name}.finderCache('${this.#by.spec.label}').${call}`;
  }

  async fromMemory(): Promise<MemoryAnswer | undefined> {
    const [{ table, spec }, caller, sought] = [this.#by, this.#caller, this.#sought];
    const seen = await snapshotForCaller(table, caller, this.#reading.needs(spec));
    const chosen = seen instanceof Bypass ? undefined : await table.entrySelector.for(caller, 'look');
    const keeper = chosen instanceof TenantViewEntry ? chosen.backingEntry : chosen;
    const snapshot = keeper?.value;
    if (seen instanceof Bypass || !keeper || !snapshot) return undefined;
    const answer = await this.#reading
      .inMemory(this.#by, caller, sought, seen)
      .then((found) => found && this.answerOf(found))
      .catch((caught) => failureAsAnswer(caught, [table]));
    const sources = [
      { table, entry: keeper, snapshot, cachedAnswers: databasePremises(this.#by, sought, seen, keeper) },
    ];
    return answer && { answer, sources, statements: [] };
  }

  async fromSql(transaction: object): Promise<unknown> {
    return this.answerOf(await this.#reading.inSql(this.#by, { em: this.#caller.em, transaction }, this.#sought));
  }

  async answerOf(found: T): Promise<AnswerList> {
    const lists = (await this.#reading.lists(found)).map((rows) => new AnswerList(rows.map(answerFromSharedRow)));
    return lists.length === 1 ? lists[0] : new AnswerList(lists);
  }
}

interface AnsweredLookup<T> {
  readonly caller: Caller;
  readonly sought: readonly GivenKey[];
  readonly found: T;
  readonly from: 'memory' | 'sql';
}

/** Has the other side answer later. Shared rows cannot change, so nothing is copied now. */
export function compareLookupLater<T>(
  by: FinderTarget,
  reading: LookupKind<T>,
  { caller, sought, found, from }: AnsweredLookup<T>,
): void {
  const verifier = ReadVerifier.of(by.table.database);
  const trial = verifier.prepare(() => new LookupReplay(by, reading, caller, sought));
  if (!trial) return;
  verifier.submit(trial, {
    served: from === 'memory' ? [by.table] : undefined,
    rows: found instanceof IndexedRows ? found.size : (found as unknown[]).flat().length,
    answer: () => trial.answerOf(found),
  });
}
