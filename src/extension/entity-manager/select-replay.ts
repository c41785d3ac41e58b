import { Bypass } from '../../base/bypass.ts';
import { copyColumnValue } from '../../base/copy.ts';
import { toList } from '../../base/lists.ts';
import type { ConnectionProvider } from '../../database/connection-provider.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { StatementResult } from '../../tables/snapshot/answer-caches.ts';
import { AnswerList } from '../verification/comparable-answer.ts';
import type { MemoryAnswer, ReadReplay } from '../verification/read-replay.ts';
import { handWrittenBypass, type SelectCall, type SelectSlots } from './hand-written-select.ts';

export const SENT_ONCE = handWrittenBypass(
  "the select is sent once, and 'handWritten' keeps its result for the next read",
  'If its values seldom repeat, use em.find(), em.count() or a finder',
);

export const answerOf = (result: StatementResult) => new AnswerList(toList(result).map(copyColumnValue));

export interface ReplayedSelect extends SelectCall {
  /** The cached tables whose names are in it, for which it is counted. */
  readonly tables: readonly CachedTable[];
  /** Whether the caller has changed a parameter since `sql` was written. MikroORM reads them only as it sends. */
  hasChanged(): boolean;
  /** Sends it on one of the cache's own connections. */
  sendOn(context: object): Promise<StatementResult>;
}

/** Repeats a hand-written select from the statement cache and in SQL, so that the verifier can compare the answers. */
export class SelectReplay implements ReadReplay {
  readonly table: CachedTable;
  readonly given: string;
  /** The answer that the caller got. */
  readonly first: AnswerList;
  readonly #slots: SelectSlots;
  readonly #select: ReplayedSelect;

  constructor(table: CachedTable, slots: SelectSlots, select: ReplayedSelect, first: AnswerList) {
    this.table = table;
    this.given = select.sql;
    this.first = first;
    this.#slots = slots;
    this.#select = select;
  }

  /** Its text is left out, as values may be written in it. */
  describe(): string {
    return 'a hand-written select';
  }

  async fromSql(context: object): Promise<AnswerList> {
    return answerOf(await this.#send(context));
  }

  async fromMemory(connections: ConnectionProvider): Promise<MemoryAnswer | undefined> {
    const slot = await this.#slots.slotFor({ ...this.#select, context: undefined });
    const kept = slot instanceof Bypass ? undefined : slot.results.get(slot.key);
    for (const { monitor } of this.#select.tables) {
      if (kept) monitor.hit();
      else monitor.bypassed(slot instanceof Bypass ? slot : SENT_ONCE);
    }
    if (slot instanceof Bypass) return undefined;
    const { results, key, sources } = slot;
    if (!kept) {
      if (!results.cannotKeep(key)) results.keep(key, await connections.withConnection((on) => this.#send(on)));
      return undefined;
    }
    const noneWritten = async () =>
      sources.every(({ table, entry, snapshot }) => entry.fresh() === snapshot && !table.callers.isCommitting(table));
    // The result was SQL's own, so it is stale if SQL now gives another. Dropping one snapshot forgets it.
    const blamed = sources.map((source, i) => ({ ...source, cachedAnswers: i === 0 ? [async () => false] : [] }));
    return { answer: answerOf(kept.result), sources: blamed, statements: [noneWritten] };
  }

  async #send(context: object): Promise<StatementResult> {
    const result = await this.#select.sendOn(context);
    if (this.#select.hasChanged()) throw new Error('the caller has changed a parameter');
    return result;
  }
}
