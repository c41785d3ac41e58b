import type { EntityManager } from '@mikro-orm/core';
import { asBypass } from '../base/bypass.ts';
import { FinderCacheError, show } from '../base/errors.ts';
import { checkOptions, rules } from '../base/option-rules.ts';
import { checkManager } from '../mikro-orm/manager.ts';
import { computationFork } from './cached-function.ts';
import { DERIVED_RULES, DerivedFunction } from './derived-function.ts';
import { type Frozen, freeze } from './freeze.ts';
import { type Call, isEntity, ownKeyOf } from './keys.ts';
import type { Memo, MemoOptions } from './types.ts';

export const DEFAULT_MAX = 10_000;

const copyOf = async <V>(value: Frozen<V>) => value.read();

/**
 * Caches what `compute` returns, per argument list, until a table in `dependsOn` changes.
 * `compute` must only read, and only through the EntityManager that it is given.
 */
export function memo<Args extends unknown[], Value, Manager extends EntityManager = EntityManager>(
  options: MemoOptions,
  compute: (em: Manager, ...args: Args) => Value | Promise<Value>,
): Memo<Args, Value> {
  const {
    dependsOn,
    name,
    max = DEFAULT_MAX,
    ...common
  } = checkOptions('memo()', options, { ...DERIVED_RULES, max: rules.count });
  if (!dependsOn) {
    const message = "memo() has no 'dependsOn'. List the entities that the value is made from.";
    throw new FinderCacheError('INVALID_OPTION', message, { value: options });
  }
  if (typeof compute !== 'function') {
    const message = `memo() got ${show(compute)}. Pass the function that computes the value.`;
    throw new FinderCacheError('INVALID_ARGUMENT', message, { value: compute });
  }
  const derived = new DerivedFunction<Value>(typeof dependsOn === 'function' ? dependsOn : () => dependsOn, common, {
    nameFor: (entity) => name ?? `memo(${entity})`,
    capacity: max,
    async compute(em, [{ self, args }], { meta }) {
      return [{ value: freeze(await compute.call(self, em as Manager, ...(args as Args)), meta.className), size: 1 }];
    },
  });

  async function evaluate(em: EntityManager | undefined, call: Call): Promise<Value> {
    const caller = derived.caller(em);
    const read = caller.cached.reads.begin();
    try {
      return (await derived.get(caller, call)).read();
    } catch (caught) {
      caller.cached.bypassed(asBypass(caught));
      return (await caller.cached.compute(computationFork(caller), [call]))[0].value.read();
    } finally {
      read.end();
    }
  }

  function clear(...args: unknown[]): void {
    const asMethod = isEntity(args[0]) ? [{ self: args[0], args: args.slice(1) }] : [];
    derived.clear(args.length > 0 ? [{ self: undefined, args }, ...asMethod] : undefined);
  }

  function bind(em: EntityManager | undefined): Memo<Args, Value> {
    function memoised(this: unknown, ...args: Args): Promise<Value> {
      const self = this !== undefined && isEntity(this) ? this : undefined;
      const key = self ? undefined : ownKeyOf(args);
      const ready = key === undefined ? undefined : derived.ready(key, em);
      return ready ? (ready.shared ?? copyOf(ready)) : evaluate(em, { self, args });
    }
    return Object.assign(memoised, {
      clear,
      using: (given: EntityManager) => bind(checkManager(given, 'using()')),
    });
  }
  return bind(undefined);
}
