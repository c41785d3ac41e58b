import { type EntityManager, type EntityMetadata, Utils } from '@mikro-orm/core';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { FilterDefinition } from '../../mikro-orm/compat.ts';
import type { ManagerState } from '../../mikro-orm/manager-state.ts';
import { forEachJoin, relationTargetsOf } from '../../mikro-orm/metadata.ts';
import { ConditionTrie } from './condition-trie.ts';
import type { ActiveFilter, EvaluatedFilters, FilterSubject } from './filters.ts';
import { activeFilters, callFilter, evaluateFilters, throwFilterBypass } from './filters.ts';

/** What is remembered for all callers that have the same schema and equal filter results. */
export interface MemoizedContext<T> {
  readonly filters: EvaluatedFilters;
  /** The slot of their cache entry, once `EntrySelector` has chosen it. */
  target: T | undefined;
}

/** The filters that are on for the EntityManagers that have the same added filters. */
interface FilterLineup {
  /** Lists the filters. Where two signatures are equal, equal results stand for the same conditions. */
  readonly signature: string;
  /** The filters whose conditions can differ between callers. */
  readonly varying: readonly ActiveFilter[];
  /**
   * True once a filter has returned a promise. It may do real work, so `known`, which cannot wait, no longer calls it.
   */
  waits: boolean;
}

/** One caller's filters, with the results of those that have been called so far. */
interface FilterEvaluation {
  readonly em: EntityManager;
  readonly state: ManagerState;
  readonly lineup: FilterLineup;
  readonly results: unknown[];
}

/**
 * Maps a caller's schema and filter results to its evaluated filters and cache entry. Filter functions must be called
 * for every read, but processing their conditions and building a key is done only once for equal results.
 */
export class FilterMemo<T> {
  #root = new ConditionTrie<MemoizedContext<T>>();
  #size = 0;
  /** The last caller's state and starting node, kept because a request usually makes several lookups. */
  #lastState: ManagerState | undefined = undefined;
  #lastVarying: readonly ActiveFilter[] = [];
  #lastNode: ConditionTrie<MemoizedContext<T>> | undefined = undefined;
  #declared: FilterLineup | undefined = undefined;
  readonly #byAdded = new WeakMap<readonly FilterDefinition[], FilterLineup>();
  readonly #subject: FilterSubject;
  readonly #limit: number;

  constructor(subject: FilterSubject, limit: number) {
    this.#subject = subject;
    this.#limit = limit;
  }

  /** For warm lookups: the caller's context if it is memoized. It never throws and never waits. */
  known(em: EntityManager, state: ManagerState): MemoizedContext<T> | undefined {
    if (state !== this.#lastState && !this.#enter(em, state)) return undefined;
    const varying = this.#lastVarying;
    return varying.length === 0 ? this.#lastNode?.value : this.#follow(em, state, varying, this.#lastNode);
  }

  #enter(em: EntityManager, state: ManagerState): boolean {
    const { signature, varying, waits } = this.#lineupOf(em, state);
    const node = waits ? undefined : this.#root.child(signature, false)?.child(state.schema, false);
    this.#lastState = node && state;
    this.#lastVarying = varying;
    this.#lastNode = node;
    return node !== undefined;
  }

  #follow(
    em: EntityManager,
    state: ManagerState,
    varying: readonly ActiveFilter[],
    from: ConditionTrie<MemoizedContext<T>> | undefined,
  ) {
    let node = from;
    try {
      for (let i = 0; i < varying.length && node !== undefined; i++) {
        const result = callFilter(em, state, varying[i]);
        node = node.follow(result, false);
        if (node === undefined && result instanceof Promise) result.catch(() => {});
      }
    } catch {
      // The lookup goes on to `find`, which meets the same error and turns it into a bypass.
      return undefined;
    }
    return node?.value;
  }

  /** The caller's context, as a promise only if a filter is async. Throws a `Bypass` if its filters need SQL. */
  find(em: EntityManager, state: ManagerState): MaybeAsync<MemoizedContext<T>> {
    return this.#resume({ em, state, lineup: this.#lineupOf(em, state), results: [] });
  }

  #resume(evaluation: FilterEvaluation): MaybeAsync<MemoizedContext<T>> {
    const { em, state, lineup } = evaluation;
    try {
      for (const active of lineup.varying.slice(evaluation.results.length)) {
        const result = callFilter(em, state, active);
        if (result instanceof Promise) return this.#await(evaluation, result);
        // The result is copied, as a later filter, or another request meanwhile, could change an object that it shares.
        evaluation.results.push(lineup.varying.length > 1 ? Utils.copy(result) : result);
      }
      return this.#nodeOf(evaluation, false)?.value ?? this.#make(evaluation);
    } catch (caught) {
      return throwFilterBypass(caught);
    }
  }

  async #await(evaluation: FilterEvaluation, result: Promise<unknown>): Promise<MemoizedContext<T>> {
    evaluation.lineup.waits = true;
    this.#lastState = undefined;
    evaluation.results.push(Utils.copy(await result.catch(throwFilterBypass)));
    return this.#resume(evaluation);
  }

  #make(evaluation: FilterEvaluation): MaybeAsync<MemoizedContext<T>> {
    const { em, state, lineup, results } = evaluation;
    const resultOf = (active: ActiveFilter) => {
      const at = lineup.varying.findIndex(({ meta, name }) => meta.class === active.meta.class && name === active.name);
      return at >= 0 ? results[at] : callFilter(em, state, active);
    };
    const filters = evaluateFilters(em, state, this.#subject, resultOf);
    if (filters instanceof Promise) return filters.then((settled) => ({ filters: settled, target: undefined }));
    const context = { filters, target: undefined };
    if (!this.#reachesFurther(filters)) this.#keep(evaluation, context);
    return context;
  }

  /** Whether a condition joins an entity whose own filters are not in the lineup. Such a context cannot be memoized. */
  #reachesFurther({ clauses }: EvaluatedFilters): boolean {
    const joined: EntityMetadata[] = [];
    for (const { filter, where } of clauses)
      forEachJoin(filter.meta, where, (prop) => joined.push(...relationTargetsOf(prop)));
    return joined.some((meta) => !this.#subject.filtered.some((known) => known.class === meta.class));
  }

  #keep(evaluation: FilterEvaluation, context: MemoizedContext<T>): void {
    // Parameters may come from a URL, so the memo is bounded. Contexts that are still in use are soon made again.
    if (++this.#size > this.#limit) {
      this.#root = new ConditionTrie();
      this.#size = 1;
      this.#lastState = undefined;
    }
    const node = this.#nodeOf(evaluation, true);
    if (node) node.value = context;
  }

  #nodeOf({ state, lineup, results }: FilterEvaluation, grow: boolean): ConditionTrie<MemoizedContext<T>> | undefined {
    let node = this.#root.child(lineup.signature, grow)?.child(state.schema, grow);
    for (const result of results) node = node?.follow(result, grow);
    return node;
  }

  #lineupOf(em: EntityManager, { addedFilters }: ManagerState): FilterLineup {
    return (
      (addedFilters.length === 0 ? this.#declared : this.#byAdded.get(addedFilters)) ??
      this.#makeLineup(em, addedFilters)
    );
  }

  #makeLineup(em: EntityManager, addedFilters: readonly FilterDefinition[]): FilterLineup {
    const active = this.#subject.filtered.flatMap((meta) => activeFilters(em, meta, addedFilters));
    const signature = JSON.stringify(
      active.map(({ meta, name, strict, fixed }) => [meta.className, name, strict, fixed]),
    );
    const lineup = { signature, varying: active.filter(({ fixed }) => !fixed), waits: false };
    if (addedFilters.length === 0) this.#declared = lineup;
    else this.#byAdded.set(addedFilters, lineup);
    return lineup;
  }
}
