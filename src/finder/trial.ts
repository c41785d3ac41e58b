import { Bypass } from '../base/bypass.ts';
import { ASK, castKey, NEVER } from '../base/column-types/codec.ts';
import { copyValue } from '../base/copy.ts';
import { withoutWaiting } from '../base/maybe-async.ts';
import { fromShared, List } from '../extension/verification/answer.ts';
import { stillFound } from '../extension/verification/currency.ts';
import {
  type Attempt,
  failureAsAnswer,
  type Premise,
  standInFor,
  type Trial,
} from '../extension/verification/trial.ts';
import { Verifier } from '../extension/verification/verifier.ts';
import type { Caller } from '../tables/context/callers.ts';
import { PortionKeeper } from '../tables/portion-keeper.ts';
import { IndexedRows } from '../tables/snapshot/indexed-rows.ts';
import type { Sought, Wanted } from '../tables/snapshot/key.ts';
import type { Snapshot } from '../tables/snapshot/snapshot.ts';
import type { SnapshotKeeper } from '../tables/snapshot-loader.ts';
import { type FinderKey, type Reading, snapshotFor } from './reading.ts';

/** For the database's word on a key, which is kept as it came. Where SQL now says otherwise, that word is old. */
const OUTDATED: Premise = async () => false;

/** What a lookup has taken from `seen` beyond the rows of a whole table. */
function quotesOf({ table, spec }: FinderKey, sought: readonly Sought[], seen: Snapshot, keeper: SnapshotKeeper) {
  const { whole, codecs } = seen;
  if (spec.compute || sought.length === 0) return [];
  const asked = sought.map(({ values }) => ({ values, cast: castKey(spec.fields.map(codecs), values) }));
  if (!seen.canIndex(spec) || asked.some(({ cast }) => cast === ASK)) return [OUTDATED];
  if (whole) return [];
  // A row's own values do not show whether those that it carries have changed.
  if (table.plan.sources.length > 1) return [OUTDATED];
  const wanted = asked.filter((one): one is Wanted => one.cast !== NEVER);
  const found = withoutWaiting(seen.byKeys(spec, wanted, 'never', undefined));
  return [found ? stillFound({ table, keeper, spec, codecs, wanted, found }) : OUTDATED];
}

class FinderTrial<T> implements Trial {
  readonly table;
  readonly given: unknown[];
  readonly #by: FinderKey;
  readonly #reading: Reading<T>;
  readonly #caller: Caller;
  readonly #sought: readonly Sought[];

  constructor(by: FinderKey, reading: Reading<T>, { em }: Caller, sought: readonly Sought[]) {
    const { table, spec } = by;
    // The caller may change an object that it has passed as a key.
    const keyOf = (key: unknown) => (spec.names.length > 1 ? spec.parts(key) : key);
    this.#sought = copyValue(sought.map(({ key, values }) => ({ key: keyOf(key), values }))) as Sought[];
    this.table = table;
    this.given = this.#sought.map(({ key }) => key);
    this.#by = by;
    this.#reading = reading;
    this.#caller = { em: standInFor(em), transaction: undefined };
  }

  describe(): string {
    const call = this.#sought.length > 1 ? 'findMany(?)' : this.#reading.call;
    return `${this.table.name}.finderCache('${this.#by.spec.label}').${call}`;
  }

  async fromMemory(): Promise<Attempt | undefined> {
    const [{ table, spec }, caller, sought] = [this.#by, this.#caller, this.#sought];
    const seen = await snapshotFor(table, caller, this.#reading.needs(spec));
    const chosen = seen instanceof Bypass ? undefined : await table.keepers.for(caller, 'look');
    const keeper = chosen instanceof PortionKeeper ? chosen.holder : chosen;
    const snapshot = keeper?.value;
    if (seen instanceof Bypass || !keeper || !snapshot) return undefined;
    const answer = await this.#reading
      .inMemory(this.#by, caller, sought, seen)
      .then((found) => found && this.answerOf(found))
      .catch((caught) => failureAsAnswer(caught, [table]));
    const sources = [{ table, keeper, snapshot, quotes: quotesOf(this.#by, sought, seen, keeper) }];
    return answer && { answer, sources, statements: [] };
  }

  async fromSql(transaction: object): Promise<unknown> {
    return this.answerOf(await this.#reading.inSql(this.#by, { em: this.#caller.em, transaction }, this.#sought));
  }

  async answerOf(found: T): Promise<List> {
    const lists = (await this.#reading.lists(found)).map((rows) => new List(rows.map(fromShared)));
    return lists.length === 1 ? lists[0] : new List(lists);
  }
}

interface Answered<T> {
  readonly caller: Caller;
  readonly sought: readonly Sought[];
  readonly found: T;
  readonly from: 'memory' | 'sql';
}

/** Has the other side answer later. Shared rows cannot change, so nothing is copied now. */
export function compareLater<T>(
  by: FinderKey,
  reading: Reading<T>,
  { caller, sought, found, from }: Answered<T>,
): void {
  const verifier = Verifier.of(by.table.database);
  const trial = verifier.prepare(() => new FinderTrial(by, reading, caller, sought));
  if (!trial) return;
  verifier.submit(trial, {
    served: from === 'memory' ? [by.table] : undefined,
    rows: found instanceof IndexedRows ? found.size : (found as unknown[]).flat().length,
    answer: () => trial.answerOf(found),
  });
}
