import { isDeepStrictEqual } from 'node:util';
import { withFallbackIfSlow } from '../../base/bounded-wait.ts';
import { Bypass } from '../../base/bypass.ts';
import { ASK_DATABASE, castKey } from '../../base/column-types/codec.ts';
import { readKeyFields } from '../../base/column-types/key-field.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { KeyAnswerCache } from './answer-caches.ts';
import type { IndexedRows, SharedRows } from './indexed-rows.ts';
import type { IndexSpec, LookupKey } from './lookup-keys.ts';
import { lookupId } from './lookup-keys.ts';
import type { FoundRow, RowSource, SnapshotWithAllRows } from './table-snapshot.ts';

/** The positions of the rows that equal `data` in every value. A table without a real primary key can have several. */
export function positionsOfEqualRows(rows: IndexedRows, { primaryKey, identify }: RowSource, data: RowData): number[] {
  const { keys, codecs } = rows.index(primaryKey);
  const cast = castKey(codecs, readKeyFields(primaryKey.fields, data));
  const candidates = keys.exact && typeof cast !== 'symbol' ? keys.get(cast) : rows.positionsByIdentity(identify, data);
  return candidates.filter((at) => isDeepStrictEqual(rows.data[at], data));
}

function equalSharedRow(rows: IndexedRows, source: RowSource, { data }: FoundRow): object | undefined {
  const position = positionsOfEqualRows(rows, source, data).at(0);
  return position === undefined ? undefined : rows.sharedRow(position);
}

/**
 * Asks the database about the keys of one lookup that a whole snapshot lacks or cannot compare. If that finds a row
 * that memory should have had, the table has changed and is reloaded.
 */
export class MissFallback {
  readonly #snapshot: SnapshotWithAllRows;
  readonly #source: RowSource;
  readonly #spec: IndexSpec;
  readonly #transaction: object | undefined;
  /** The keys that must be asked, and the answers so far, both by `lookupId`. */
  readonly #open = new Map<string, LookupKey>();
  readonly #settled = new Map<string, SharedRows>();

  constructor(snapshot: SnapshotWithAllRows, source: RowSource, spec: IndexSpec, transaction: object | undefined) {
    this.#snapshot = snapshot;
    this.#source = source;
    this.#spec = spec;
    this.#transaction = transaction;
  }

  /** The rows for each key. Through `answers`, a key is asked once per `ttl`, however many callers want it. */
  async answer(keys: readonly LookupKey[], answers: KeyAnswerCache): Promise<SharedRows[]> {
    const ids = keys.map((key) => lookupId(this.#spec, key));
    for (const [i, id] of ids.entries()) {
      const known = answers.known.get(id);
      if (known) this.#settled.set(id, known);
      else this.#open.set(id, keys[i]);
    }
    const ask = () => this.#askOpen(answers);
    if (this.#open.size > 0) await (this.#toleratesOutage ? this.#source.tolerateOutage(ask) : ask());
    return ids.map((id) => this.#settled.get(id) ?? []);
  }

  /** With `staleIfError`, a key that memory can compare counts as absent while the database is down. */
  get #toleratesOutage(): boolean {
    if (this.#transaction || this.#source.settings.staleIfError === 0) return false;
    return [...this.#open.values()].every(({ cast }) => cast !== ASK_DATABASE);
  }

  async #askOpen(answers: KeyAnswerCache): Promise<void> {
    // A transaction joins no query under way, as that query may be waiting for the connection that it holds.
    const mayJoin = (id: string) => !this.#transaction && answers.pending.has(id);
    const ids = [...this.#open.keys()];
    const joined = ids.filter(mayJoin);
    const own = ids.filter((id) => !mayJoin(id));
    const take = (some: readonly string[]) => (found: readonly SharedRows[]) => {
      for (const [i, id] of some.entries()) this.#settled.set(id, found[i]);
    };
    await Promise.all([
      joined.length > 0 && this.#join(joined, answers).then(take(joined)),
      own.length > 0 && this.#send(own, answers).then(take(own)),
    ]);
  }

  #join(ids: readonly string[], answers: KeyAnswerCache): Promise<SharedRows[]> {
    const pending = Promise.all(ids.map((id) => answers.pending.get(id) as Promise<SharedRows>));
    return withFallbackIfSlow(this.#source.clock, pending, () => this.#send(ids, answers));
  }

  #send(ids: readonly string[], { known, pending }: KeyAnswerCache): Promise<SharedRows[]> {
    const fetched = this.#fetch(ids.map((id) => this.#open.get(id) as LookupKey));
    // A transaction's answer is not shared: it may show the transaction's own write, made in a way that we cannot see.
    if (this.#transaction) return fetched;
    const shared = ids.map((id, i) => {
      const answer: Promise<SharedRows> = fetched
        .then((found) => known.set(id, found[i]) && found[i])
        .finally(() => pending.get(id) === answer && pending.delete(id));
      pending.set(id, answer);
      return answer;
    });
    return Promise.all(shared);
  }

  async #fetch(keys: readonly LookupKey[]): Promise<SharedRows[]> {
    const source = this.#source;
    const { whole, codecs } = this.#snapshot;
    const found = await (this.#transaction
      ? source.fetch(this.#spec, codecs, keys, this.#transaction)
      : source.fetchShared(this.#spec, codecs, keys));
    // The table has changed if the snapshot lacks a row that was found, or if an exact index did not list it.
    const showsChange = (row: FoundRow, { cast }: LookupKey) =>
      cast !== ASK_DATABASE || !equalSharedRow(whole, source, row);
    const changed = found.some((rows, i) => rows.some((row) => showsChange(row, keys[i])));
    const current = changed ? await this.#reload() : whole;
    return found.map((rows) => rows.map((row) => (current && equalSharedRow(current, source, row)) ?? row.build()));
  }

  /** Reloads the table. Undefined if this caller may no longer use memory, and the old rows if the load fails. */
  async #reload(): Promise<IndexedRows | undefined> {
    const { entry } = this.#source;
    this.#snapshot.overtaken = true;
    entry.outdated(this.#snapshot);
    try {
      return (await entry.read(this.#transaction)).whole;
    } catch (caught) {
      return caught instanceof Bypass ? undefined : this.#snapshot.whole;
    }
  }
}
