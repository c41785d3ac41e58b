import type { EntityManager } from '@mikro-orm/core';
import { bypassOrRethrow } from '../base/bypass.ts';
import { FinderCacheError, showValue } from '../base/errors.ts';
import { checkOptions } from '../base/option-rules.ts';
import { checkEntityManager } from '../mikro-orm/check-manager.ts';
import { computationFork } from './cached-function.ts';
import { type FunctionCall, isEntityOrRef, simpleCallKey } from './call-keys.ts';
import { DEFAULT_MAX_VALUES, DerivedFunction, MEMO_RULES } from './derived-function.ts';
import { type FrozenResult, freezeResult } from './freeze.ts';
import type { Memo, MemoOptions } from './types.ts';

const readCopy = async <V>(value: FrozenResult<V>) => value.read();

/**
 * Caches what `compute` returns for each list of arguments, until a table in `dependsOn` changes. The result is copied
 * and frozen, so that callers can share it.
 *
 * `compute` must only read, and only through the EntityManager that it is given. Define a memo at module level, and
 * import it in every process that writes its tables.
 *
 * @example
 * ```ts
 * import { memo } from 'mikro-orm-finder-cache/derived';
 *
 * const slugsByKind = memo({ dependsOn: [Category] }, async (em, kind: string) =>
 *   (await em.find(Category, { kind })).map((category) => category.slug),
 * );
 *
 * await slugsByKind('light'); // runs the query
 * await slugsByKind('light'); // no SQL, until a category is written
 * ```
 */
export function memo<Args extends unknown[], Value, Manager extends EntityManager = EntityManager>(
  options: MemoOptions,
  compute: (em: Manager, ...args: Args) => Value | Promise<Value>,
): Memo<Args, Value> {
  const { dependsOn, name, max = DEFAULT_MAX_VALUES, ...common } = checkOptions('memo()', options, MEMO_RULES);
  if (!dependsOn) {
    const message = "memo() has no 'dependsOn'. List the entities that the value is made from.";
    throw new FinderCacheError('INVALID_OPTION', message, { value: options });
  }
  if (typeof compute !== 'function') {
    const message = `memo() got ${showValue(compute)}. Pass the function that computes the value.`;
    throw new FinderCacheError('INVALID_ARGUMENT', message, { value: compute });
  }
  const derived = new DerivedFunction<Value>(typeof dependsOn === 'function' ? dependsOn : () => dependsOn, common, {
    nameFor: (entity) => name ?? `memo(${entity})`,
    capacity: max,
    async compute(em, [{ self, args }], { meta }) {
      const result = await compute.call(self, em as Manager, ...(args as Args));
      return [{ value: freezeResult(result, meta.className), size: 1 }];
    },
  });

  async function evaluate(em: EntityManager | undefined, call: FunctionCall): Promise<Value> {
    const caller = derived.resolveCaller(em);
    const read = caller.cached.reads.begin();
    try {
      return (await derived.get(caller, call)).read();
    } catch (caught) {
      caller.cached.bypassed(bypassOrRethrow(caught));
      return (await caller.cached.compute(computationFork(caller), [call]))[0].value.read();
    } finally {
      read.end();
    }
  }

  function clear(...args: unknown[]): void {
    const asMethod = isEntityOrRef(args[0]) ? [{ self: args[0], args: args.slice(1) }] : [];
    derived.clear(args.length > 0 ? [{ self: undefined, args }, ...asMethod] : undefined);
  }

  function bind(em: EntityManager | undefined): Memo<Args, Value> {
    function memoised(this: unknown, ...args: Args): Promise<Value> {
      const self = this !== undefined && isEntityOrRef(this) ? this : undefined;
      const key = self ? undefined : simpleCallKey(args);
      const ready = key === undefined ? undefined : derived.peek(key, em);
      return ready ? (ready.shared ?? readCopy(ready)) : evaluate(em, { self, args });
    }
    return Object.assign(memoised, {
      clear,
      using: (given: EntityManager) => bind(checkEntityManager(given, 'using()')),
    });
  }
  return bind(undefined);
}
