import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import { getOrInsert } from '../base/maps.ts';
import { structuralKey } from '../base/structural-key.ts';
import { TickBatcher } from '../base/tick-batcher.ts';
import { internalEntityName } from '../mikro-orm/compat.ts';
import type { OrmInternal } from '../mikro-orm/internals.ts';
import { forEachJoin, isToOne, relationTargetsOf } from '../mikro-orm/metadata.ts';
import { expandRawKeys, isRawFragment, withoutKeepingFragments } from '../mikro-orm/raw-fragments.ts';
import type { StatementRunner } from '../mikro-orm/statement-runner.ts';
import { currentScope } from '../tables/context/scopes.ts';

/**
 * Evaluates the filters that a read of these entities can meet, and gives a key that is equal only for equal
 * conditions. Two calls on one EntityManager can differ in this, if a filter reads the async context.
 */
async function filtersKey({ em, schema }: StatementRunner, entities: readonly EntityMetadata[]): Promise<unknown> {
  const referred = entities.flatMap(({ relations }) => relations.filter(isToOne).flatMap(relationTargetsOf));
  const reached = new Set([...entities, ...referred]);
  const conditions: unknown[] = [];
  for (const meta of reached) {
    // A filter's error is ignored here. The query raises it later, if it needs that filter.
    const evaluate = () =>
      (em as OrmInternal).applyFilters(internalEntityName(meta), {}, {}, 'read', { schema }).then(note);
    const note = (where: unknown) => {
      conditions.push(expandRawKeys(where));
      forEachJoin(meta, where, (prop) => relationTargetsOf(prop).map((target) => reached.add(target)));
      return where;
    };
    await Promise.resolve(withoutKeepingFragments(evaluate)).catch(() => conditions.push(null));
  }
  return structuralKey(conditions, keyPartOf);
}

function keyPartOf(value: object): unknown {
  if (isRawFragment(value)) return [value.sql, value.params];
  return value instanceof RegExp ? String(value) : undefined;
}

interface OpenBatch<Q, A> {
  readonly context: readonly unknown[];
  readonly batcher: TickBatcher<Q, A>;
}

/**
 * Batches the `get` calls of one tick into one read. Calls share a batch only if they would send the same SQL: they
 * have the same EntityManager, transaction, schema, scope and filter conditions.
 */
export class ReadBatcher<Q, A> {
  readonly #open = new WeakMap<EntityManager, Set<OpenBatch<Q, A>>>();
  readonly #entities: readonly EntityMetadata[];
  readonly #run: (runner: StatementRunner, requests: readonly Q[]) => Promise<readonly A[]>;

  constructor(
    entities: readonly EntityMetadata[],
    run: (runner: StatementRunner, requests: readonly Q[]) => Promise<readonly A[]>,
  ) {
    this.#entities = entities;
    this.#run = run;
  }

  async add(runner: StatementRunner, request: Q): Promise<A> {
    const { em, transaction, schema } = runner;
    const context = [transaction, schema, currentScope(), await filtersKey(runner, this.#entities)];
    const open = getOrInsert(this.#open, em, () => new Set());
    for (const batch of open)
      if (batch.context.every((part, i) => part === context[i])) return batch.batcher.add(request);
    const batcher = new TickBatcher<Q, A>((requests) => {
      open.delete(batch);
      return this.#run(runner, requests);
    });
    const batch = { context, batcher };
    open.add(batch);
    return batcher.add(request);
  }
}
