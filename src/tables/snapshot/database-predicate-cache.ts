import { LRUCache } from 'lru-cache';
import { withFallbackIfSlow } from '../../base/bounded-wait.ts';
import { Bypass, NOT_FRESH_IN_TRANSACTION, REFRESH_TOO_SLOW, valueOrThrowBypass } from '../../base/bypass.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { RowData } from '../../base/sql-types.ts';
import { positionsOfEqualRows } from './miss-fallback.ts';
import type { DatabasePredicate, RowSource, SnapshotWithAllRows } from './table-snapshot.ts';

/** With more matching rows than this, the query would cost more than most of the reads that need it. */
const MAX_ROWS = 1000;
/** Each answer counts its rows, its key's length and `ENTRY_SIZE` towards this limit. */
const MAX_SIZE = 100_000;
const ENTRY_SIZE = 50;

const TOO_MANY = new Bypass('condition', `more than ${MAX_ROWS} rows meet a condition that needs the database`, {
  remedy: 'Narrow that condition',
});
const ALIKE = new Bypass('condition', 'only the database can tell apart rows that have the same key', {
  remedy: 'Give the table a primary key',
});
const CHANGED = new Bypass('condition', 'the table has changed since it was loaded', { transient: true });
/** The error itself is dropped. If the read would meet it too, the read's own query raises it again. */
const REFUSED = new Bypass('unavailable', 'the database did not answer a question about the condition', {
  transient: true,
});

type PredicateAnswer = ReadonlySet<RowData> | Bypass;

/** Asks the database which of a snapshot's rows meet a predicate that memory cannot evaluate, and caches the answer. */
export class DatabasePredicateCache {
  readonly #known = new LRUCache<string, PredicateAnswer>({
    maxSize: MAX_SIZE,
    sizeCalculation: (answer, key) => ENTRY_SIZE + key.length + (answer instanceof Bypass ? 0 : answer.size),
  });
  readonly #pending = new Map<string, Promise<PredicateAnswer>>();
  readonly #snapshot: SnapshotWithAllRows;
  readonly #source: RowSource;

  constructor(snapshot: SnapshotWithAllRows, source: RowSource) {
    this.#snapshot = snapshot;
    this.#source = source;
  }

  matchingRows(predicate: DatabasePredicate, transaction: object | undefined): MaybeAsync<ReadonlySet<RowData>> {
    const key = predicate.key();
    const known = this.#known.get(key);
    if (known) return valueOrThrowBypass(known);
    // For a caller in a transaction, sending the read itself costs no more, and needs no second connection.
    if (transaction) throw NOT_FRESH_IN_TRANSACTION;
    const running = this.#pending.get(key);
    if (!running) return this.#start(key, predicate).then(valueOrThrowBypass);
    return withFallbackIfSlow(this.#source.clock, running, () => {
      // The query is overdue, so the next caller sends a new one.
      if (this.#pending.get(key) === running) this.#pending.delete(key);
      return REFRESH_TOO_SLOW;
    }).then(valueOrThrowBypass);
  }

  #start(key: string, predicate: DatabasePredicate): Promise<PredicateAnswer> {
    const running = this.#ask(predicate).then((answer) => {
      if (this.#pending.get(key) === running) this.#pending.delete(key);
      if (!(answer instanceof Bypass && answer.transient)) this.#known.set(key, answer);
      return answer;
    });
    this.#pending.set(key, running);
    return running;
  }

  async #ask(predicate: DatabasePredicate): Promise<PredicateAnswer> {
    const [source, { whole }] = [this.#source, this.#snapshot];
    if (!whole.version) return REFUSED;
    const found = await source.fetchMatching(predicate, MAX_ROWS + 1).catch(() => undefined);
    if (!found?.version) return REFUSED;
    if (found.data.length > MAX_ROWS) return TOO_MANY;
    // The answer is newer than the snapshot, so it counts only if the table is unchanged. A token does not show an
    // outside write, so each returned row must also equal one in the snapshot.
    const equalRows = found.data.map((data) => positionsOfEqualRows(whole, source, data));
    if (found.version === whole.version && equalRows.every((positions) => positions.length > 0)) {
      const rows = new Set(equalRows.flat().map((position) => whole.data[position]));
      return rows.size === found.data.length ? rows : ALIKE;
    }
    source.entry.outdated(this.#snapshot);
    return CHANGED;
  }
}
