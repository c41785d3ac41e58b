import { isAsyncFunction } from 'node:util/types';
import { EntityManager, type EntityMetadata } from '@mikro-orm/core';
import { copyValue } from '../../base/copy.ts';
import { isPlainObject } from '../../base/structural-key.ts';
import { addedFilters } from '../../mikro-orm/added-filters.ts';
import type { FilterDefinition } from '../../mikro-orm/compat.ts';
import { conditionKey } from '../../mikro-orm/condition-key.ts';
import { type ManagerState, managerStateOf } from '../../mikro-orm/manager-state.ts';
import { type ActiveFilter, activeFilters, type FilterSwitches } from './filters.ts';
import type { ReadMemo } from './read-memo.ts';

/** One entity whose filters a read applies, with the `filters` option that it applies them by. */
interface FilterUse {
  readonly meta: EntityMetadata;
  readonly switches: FilterSwitches;
  readonly switchesKey: string;
  /** The active filters of an EntityManager to which none were added. */
  declared?: readonly ActiveFilter[];
}

/** What all reads of one entity with the same options have in common. */
interface ReadShape {
  readonly id: number;
  /** Undefined if a filter cannot be evaluated apart from MikroORM's own call, so that nothing may be reused. */
  readonly uses: readonly FilterUse[] | undefined;
}

const NO_USES: readonly FilterUse[] = [];
let shapesMade = 0;

/** Stands for the find options in a filter's arguments. A filter that looks at them throws, and is not relied on. */
const UNKNOWN_OPTIONS = (() => {
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  return proxy;
})();

/**
 * Identifies all that decides a read's answer besides its values and the rows: its shape, and what the caller's filters
 * give just now. Which filters matter is learned by watching MikroORM apply them to earlier reads of that shape.
 */
export class ReadContext {
  uses: readonly FilterUse[];
  #shape: ReadShape | undefined;
  /** The results of the filters in `uses`, each from before MikroORM's own call. Undefined if one is not known. */
  #results: string | undefined;
  readonly #memo: ReadMemo;
  readonly #shapeKey: string;
  readonly #em: EntityManager;
  readonly #receiver: EntityManager;
  readonly #state: ManagerState;

  /** `receiver` is the EntityManager whose method was called. MikroORM takes the filters of joins from that one. */
  constructor(memo: ReadMemo, shape: string, em: EntityManager, receiver = em) {
    this.#memo = memo;
    this.#shapeKey = `s${shape}`;
    this.#em = em;
    this.#receiver = receiver;
    this.#state = managerStateOf(em);
    this.#shape = memo.get<ReadShape>(this.#shapeKey);
    this.uses = this.#shape?.uses ?? NO_USES;
    // A subclass that applies filters in a way of its own may add conditions that no filter shows.
    const unknown = em.applyFilters !== EntityManager.prototype.applyFilters || (this.#shape && !this.#shape.uses);
    this.#results = unknown ? undefined : this.#evaluate(this.uses);
  }

  /** The key under which to look for earlier work. Undefined if there can be none. */
  get key(): string | undefined {
    return this.#results === undefined || this.uses !== this.#shape?.uses
      ? undefined
      : `${this.#shape.id}(${this.#results})`;
  }

  /** Notes that the filters of `meta` are about to be applied. `option` is a `filters` option. */
  consult(meta: EntityMetadata, option: unknown): void {
    if (option === false || this.#results === undefined) return;
    const named = Array.isArray(option) ? Object.fromEntries(option.map((name) => [name, true])) : option;
    const switches = isPlainObject(named) ? named : {};
    const switchesKey = conditionKey(switches);
    if (this.uses.some((use) => use.meta.class === meta.class && use.switchesKey === switchesKey)) return;
    const use = switchesKey && { meta, switches: copyValue(switches) as FilterSwitches, switchesKey };
    const results = use ? this.#evaluate([use]) : undefined;
    this.#results = results === undefined ? undefined : this.#results + results;
    if (use) this.uses = [...this.uses, use];
  }

  /** The key under which to keep this read's work. Undefined if a filter's result has changed while it was done. */
  settle(): string | undefined {
    // Parameters that were set and then set back would give the same results, but another state.
    if (this.#results === undefined || managerStateOf(this.#em) !== this.#state) return undefined;
    if (this.#evaluate(this.uses) !== this.#results) return undefined;
    if (this.uses !== this.#shape?.uses) this.#remember(this.uses);
    return this.key;
  }

  #remember(uses: readonly FilterUse[] | undefined): void {
    this.#shape = { id: shapesMade++, uses };
    this.#memo.set(this.#shapeKey, this.#shape);
  }

  #evaluate(uses: readonly FilterUse[]): string | undefined {
    const own = this.#state.addedFilters;
    const other = this.#receiver === this.#em ? own : addedFilters(this.#receiver);
    let key = '';
    try {
      for (const use of uses) {
        key += `;${this.#resultsOf(use, own)}`;
        if (other !== own) key += `/${this.#resultsOf(use, other)}`;
      }
    } catch {
      // If the read needs this filter, MikroORM calls it too and reports the error.
      return undefined;
    }
    return key;
  }

  #resultsOf(use: FilterUse, added: readonly FilterDefinition[]): string {
    const { meta, switches } = use;
    use.declared ??= activeFilters(this.#em, meta, [], switches);
    let key = '';
    for (const filter of added.length === 0 ? use.declared : activeFilters(this.#em, meta, added, switches)) {
      const result = this.#call(filter, switches[filter.name]);
      const text = conditionKey(result);
      if (text === undefined) {
        if (result instanceof Promise) result.catch(() => {});
        this.#remember(undefined);
        throw new Error('the result of a filter cannot be compared');
      }
      key += filter.strict ? `!${text}` : text;
    }
    return key;
  }

  /** Gives a filter's condition, or the function itself if it may do real work or reads the find options. */
  #call({ meta, name, cond, needsParams }: ActiveFilter, given: unknown): unknown {
    if (typeof cond !== 'function' || cond.length > 3 || isAsyncFunction(cond)) return cond;
    const em = this.#em;
    const args = isPlainObject(given) ? given : this.#state.params(em, name);
    if (!args && needsParams) throw new Error('a filter has no parameters');
    return cond(args, 'read', em, UNKNOWN_OPTIONS, meta.className);
  }
}
