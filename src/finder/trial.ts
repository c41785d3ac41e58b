import { Bypass } from '../base/bypass.ts';
import { copyValue } from '../base/copy.ts';
import type { Caller } from '../context/callers.ts';
import { ASK } from '../keys/codec.ts';
import { castFor, IndexedRows } from '../snapshot/indexed-rows.ts';
import type { Sought } from '../snapshot/key.ts';
import { PortionKeeper } from '../tables/portion-keeper.ts';
import { fromShared, List } from '../verification/answer.ts';
import { type Attempt, failureAsAnswer, standInFor, type Trial } from '../verification/trial.ts';
import { Verifier } from '../verification/verifier.ts';
import { type FinderKey, type Reading, snapshotFor } from './reading.ts';

/** The database's word on a key is kept as it came, so where SQL now says otherwise, that word is old. */
const OUTDATED = async () => false;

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
    const index = seen.whole?.indexes[spec.id];
    const quotes = !seen.whole || (index && sought.some(({ values }) => castFor(spec, index, values) === ASK));
    const sources = [{ table, keeper, snapshot, quotes: quotes ? [OUTDATED] : [] }];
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
  if (!verifier.accepts) return;
  const trial = new FinderTrial(by, reading, caller, sought);
  verifier.submit(trial, {
    served: from === 'memory' ? [by.table] : undefined,
    rows: found instanceof IndexedRows ? found.size : (found as unknown[]).flat().length,
    answer: () => trial.answerOf(found),
  });
}
