// Most of a read from memory goes into preparing it. MikroORM does that in three steps before it calls the driver, and
// this file gives each step's earlier result in its place. See "Repeated reads" in ARCHITECTURE.md.
import type { EntityManager } from '@mikro-orm/core';
import { approximateBytes } from '../../base/approximate-bytes.ts';
import { Bypass } from '../../base/bypass.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { conditionKey } from '../../mikro-orm/condition-key.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { ReadContext } from '../../tables/context/read-context.ts';
import { copyOption } from './detach-read.ts';
import type { DriverRead } from './driver-read.ts';
import type { JoinTree } from './join-tree.ts';
import { type DriverAnswer, type KeptAnswer, keepAnswer, reuseAnswer } from './kept-answer.ts';
import { memoryAccess } from './snapshot-reader.ts';

/** The find option that carries a read's `PreparedRead` through MikroORM's steps. */
export const PREPARED = Symbol('finderCache.prepared');

type FindOptions = Readonly<Record<string, unknown>>;

/** What follows from a read's shape and filters, whatever its values. */
interface Preparation {
  hints: unknown;
  joinedFilters: unknown;
}

/** What follows from its values too. */
interface KeptRead {
  readonly preparation: Preparation;
  /** The condition as the driver gets it, with the filters. */
  readonly where: unknown;
  readonly kept: KeptAnswer;
}

/** Marks values that have been seen once. Most never come again, so an answer is copied only the second time. */
const SEEN: Partial<KeptRead> = {};

/** The options that change neither a step's result nor the rows. `reuseAnswer` still looks at them for each read. */
const PER_CALL = new Set(
  'ctx signal inflightQueryAbortStrategy logging loggerContext flushMode visited failHandler strict where'.split(' '),
);
/** The options that only the driver reads, and that count as values. Any other is a part of the shape. */
const PAGING = new Set('orderBy limit offset first last before after'.split(' '));

function keysOf(where: unknown, options: FindOptions): { shape: string | undefined; values: string | undefined } {
  let shape = '';
  let values = conditionKey(where);
  for (const name in options) {
    if (options[name] === undefined || PER_CALL.has(name)) continue;
    const text = conditionKey(options[name]);
    if (PAGING.has(name)) values = values && text && `${values} ${name}${text}`;
    else if (text === undefined) return { shape: undefined, values };
    else shape += ` ${name}${text}`;
  }
  return { shape, values };
}

/** One call of `em.find`, `findOne` or `count` on a cached table, on its way from the EntityManager to the driver. */
export class PreparedRead {
  /** Whether the read is compared with SQL. MikroORM then takes every step itself, so that kept work is checked too. */
  readonly sampled: boolean;
  /** Undefined if nothing of this read can be reused or kept. */
  context: ReadContext | undefined = undefined;
  /** Each step runs once for the read itself. Further calls, for its relations, are left to MikroORM. */
  #next: 'where' | 'hints' | 'filters' | 'driver' | undefined = 'where';
  #given: { where: unknown; options: FindOptions } | undefined = undefined;
  #keys: ReturnType<typeof keysOf> | undefined = undefined;
  #found: Partial<KeptRead> | undefined = undefined;
  #reused: Preparation | undefined = undefined;
  #made: Preparation | undefined = undefined;
  #where: unknown = undefined;
  readonly #table: CachedTable;
  readonly #method: string;
  readonly #receiver: EntityManager;

  constructor(table: CachedTable, method: string, receiver: EntityManager, { sampled }: { sampled: boolean }) {
    this.sampled = sampled;
    this.#table = table;
    this.#method = method;
    this.#receiver = receiver;
  }

  /** Stands in for `em.processWhere`, which `run` calls. This is when MikroORM reads the caller's arguments. */
  processWhere(em: EntityManager, where: unknown, options: FindOptions, run: () => Promise<unknown>): unknown {
    if (this.#next !== 'where') return run();
    this.#begin(em, where, options);
    this.#next = this.context && 'hints';
    const kept = this.sampled ? undefined : this.#found?.where;
    if (kept) this.#where = copyOption(kept);
    return this.#where ?? run().then((processed) => (this.#where = processed));
  }

  /** Stands in for `em.preparePopulate`. */
  preparePopulate(options: FindOptions, run: () => Promise<unknown>): MaybeAsync<unknown> {
    if (this.#next !== 'hints') return run();
    this.#next = 'filters';
    if (this.#reused) return copyOption(this.#reused.hints);
    const otherOptions = () => keysOf(undefined, { ...options, populate: undefined }).shape;
    const before = otherOptions();
    return run().then((hints) => {
      // A hint such as '$infer' sets another option too, which giving the hints alone would not.
      if (otherOptions() === before) this.#made = { hints: copyOption(hints), joinedFilters: undefined };
      return hints;
    });
  }

  /** Stands in for `em.getJoinedFilters`. */
  getJoinedFilters(run: () => Promise<unknown>): MaybeAsync<unknown> {
    if (this.#next !== 'filters') return run();
    this.#next = 'driver';
    if (this.#reused) return copyOption(this.#reused.joinedFilters);
    return run().then((filters) => {
      if (this.#made) this.#made.joinedFilters = copyOption(filters);
      return filters;
    });
  }

  /** Tells whether a call to the driver is this read's own, and if so keeps what its steps have given. */
  reachDriver(where: unknown, options: FindOptions): boolean {
    if (where !== this.#where) return false;
    const made = this.#made;
    // MikroORM can change a hint while it collects the filters, which a later read would then lack.
    const text = made && conditionKey(made.hints);
    const complete = text && text === conditionKey(options.populate) && conditionKey(made.joinedFilters);
    const key = complete ? this.#settle() : undefined;
    if (key) this.#table.readMemo.set(`p${key}`, made as Preparation, approximateBytes(made));
    else this.#made = undefined;
    return true;
  }

  /** The kept answer, if it still holds for this caller. */
  reuse(read: DriverRead): DriverAnswer | undefined {
    const kept = this.#found?.kept;
    return kept && reuseAnswer(read, kept);
  }

  /** Offers the answer that memory has worked out. */
  keep(tree: JoinTree, answer: DriverAnswer): void {
    const { where, call } = tree.read;
    const preparation = this.#reused ?? this.#made;
    // The replay of a sampled read has a copy of the condition, and comes after the caller has moved on.
    const key = preparation && where === this.#where && call.repeatable && this.#keys?.values && this.#settle();
    if (!key) return;
    const memo = this.#table.readMemo;
    const id = `v${key}${this.#keys?.values}`;
    const kept = this.#found && conditionKey(where) ? keepAnswer(tree, answer) : undefined;
    if (kept) memo.set(id, { preparation, where: copyOption(where), kept }, approximateBytes([where, answer]));
    else if (!this.#found) memo.set(id, SEEN);
  }

  #begin(em: EntityManager, where: unknown, options: FindOptions): void {
    const ctx = (options.ctx ?? em.getTransactionContext()) as object;
    // A caller that memory may not answer, as in `disable` or in shadow, gets MikroORM's own work throughout.
    if (memoryAccess(this.#table, { em, ctx }) instanceof Bypass) return;
    this.#keys = keysOf(where, options);
    const { shape, values } = this.#keys;
    if (shape === undefined) return;
    const memo = this.#table.readMemo;
    this.#given = { where, options: { ...options } };
    this.context = new ReadContext(memo, `${this.#table.id}.${this.#method}${shape}`, em, this.#receiver);
    const { key } = this.context;
    if (key === undefined) return;
    this.#found = values === undefined ? undefined : memo.get<KeptRead>(`v${key}${values}`);
    if (!this.sampled) this.#reused = this.#found?.preparation ?? memo.get<Preparation>(`p${key}`);
  }

  /** The key of the read's context, unless the arguments or a filter's result have changed since the read began. */
  #settle(): string | undefined {
    const now = this.#given && keysOf(this.#given.where, this.#given.options);
    return now?.shape === this.#keys?.shape && now?.values === this.#keys?.values ? this.context?.settle() : undefined;
  }
}
