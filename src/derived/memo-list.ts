import type { EntityManager, FilterQuery } from '@mikro-orm/core';
import { bypassOrRethrow } from '../base/bypass.ts';
import type { CodecLookup } from '../base/column-types/key-field.ts';
import { copyValue } from '../base/copy.ts';
import { FinderCacheError, showValue } from '../base/errors.ts';
import { getOrInsert } from '../base/maps.ts';
import { checkOptions, optionRules } from '../base/option-rules.ts';
import { checkEntityManager } from '../mikro-orm/check-manager.ts';
import type { EntityHandle, EntityOf, KeyProperty } from '../mikro-orm/entity-types.ts';
import { StatementRunner } from '../mikro-orm/statement-runner.ts';
import { asComputation } from '../tables/context/scopes.ts';
import { computationFork } from './cached-function.ts';
import type { FunctionCaller } from './derived-function.ts';
import { DERIVED_RULES, DerivedFunction, dependencyEntity } from './derived-function.ts';
import type { FunctionDependencies } from './function-dependencies.ts';
import { type KeyList, ListQuery } from './list-query.ts';
import type { MemoList, MemoListOptions, PageOptions } from './types.ts';
import { cacheableAsIs, type SizedValue } from './value-cache.ts';

const DEFAULT_MAX_ROWS = 100_000;
const RULES = { ...DERIVED_RULES, orderBy: optionRules.order, member: optionRules.name, maxRows: optionRules.count };
const PAGE_RULES = {
  limit: optionRules.wholeNumber,
  offset: optionRules.wholeNumber,
  populate: optionRules.names,
  strategy: optionRules.name,
};

const cacheableList = (list: KeyList) => cacheableAsIs(list, Math.max(list.size, 1));

/**
 * Caches the reason why a list cannot be cached, or every call would read the list only to find that out again.
 * It is outside `memoList`, so that its closure keeps no EntityManager alive.
 */
function cacheableBypass(caught: unknown): SizedValue<KeyList> {
  const bypass = bypassOrRethrow(caught);
  const read = () => {
    throw bypass;
  };
  return { value: { shared: undefined, read }, size: 1 };
}

function invalidArgumentError(value: unknown): FinderCacheError {
  const message = `memoList() got ${showValue(value)}. Pass an entity class or schema, and a function that returns a condition.`;
  return new FinderCacheError('INVALID_ARGUMENT', message, { value });
}

/**
 * Caches the ordered primary keys of the rows that `where` selects, for each list of arguments. Counting the rows and
 * testing for one then need no SQL, and a page is loaded by its keys. A write to the entity's table expires the lists.
 *
 * @example
 * ```ts
 * import { memoList } from 'mikro-orm-finder-cache/derived';
 *
 * const likes = memoList(Like, (user: User) => ({ user }), { orderBy: { createdAt: 'desc' }, member: 'movie' });
 *
 * await likes.count(user); // reads the keys of this user's likes
 * await likes.has(user, movie); // no SQL
 * await likes.page(em, user, { limit: 20 }); // loads 20 rows by key
 * ```
 */
export function memoList<
  E extends EntityHandle,
  Args extends unknown[],
  Member extends KeyProperty<EntityOf<E>> = never,
>(
  entity: E,
  where: (...args: Args) => FilterQuery<EntityOf<E>>,
  options: MemoListOptions<EntityOf<E>, Member> = {},
): MemoList<EntityOf<E>, Args, Member> {
  const {
    dependsOn = [],
    name,
    orderBy,
    member,
    maxRows = DEFAULT_MAX_ROWS,
    ...common
  } = checkOptions('memoList()', options, RULES);
  const [, acceptsDependencies] = DERIVED_RULES.dependsOn;
  if (!acceptsDependencies([entity])) throw invalidArgumentError(entity);
  if (typeof where !== 'function') throw invalidArgumentError(where);
  const allDependencies = () => {
    const named = typeof dependsOn === 'function' ? dependsOn() : dependsOn;
    const own = named.filter((dependency) => dependencyEntity(dependency) === entity);
    return [...(own.length > 0 ? own : [entity]), ...named.filter((dependency) => !own.includes(dependency))];
  };
  const conditionFor = (args: readonly unknown[]) => where(...(args as Args)) as object;
  const queries = new WeakMap<FunctionDependencies, ListQuery>();
  const query = (dependencies: FunctionDependencies) =>
    getOrInsert(queries, dependencies, () => new ListQuery(dependencies, orderBy, member));
  const derived = new DerivedFunction<KeyList>(allDependencies, common, {
    nameFor: (first) => name ?? `memoList(${first})`,
    capacity: maxRows,
    list: { orderBy },
    async compute(em, [{ args }], dependencies, codecs) {
      const list = query(dependencies).loadKeys(em, conditionFor(args), args, codecs as CodecLookup, maxRows);
      return [await list.then(cacheableList, cacheableBypass)];
    },
  });

  async function listFor(caller: FunctionCaller<KeyList>, args: readonly unknown[]): Promise<KeyList | undefined> {
    try {
      return (await derived.get(caller, { self: undefined, args })).read();
    } catch (caught) {
      caller.cached.bypassed(bypassOrRethrow(caught));
      return undefined;
    }
  }

  const countIn = (caller: FunctionCaller<KeyList>, condition: object) =>
    asComputation(() => computationFork(caller).count(caller.cached.dependencies.meta.class, condition));

  const bind = (bound: EntityManager | undefined) => ({
    async count(...args: unknown[]) {
      const caller = derived.resolveCaller(bound);
      const read = caller.cached.reads.begin();
      try {
        return (await listFor(caller, args))?.size ?? (await countIn(caller, conditionFor(args)));
      } finally {
        read.end();
      }
    },
    async has(...args: unknown[]) {
      const caller = derived.resolveCaller(bound);
      const test = query(caller.cached.dependencies).membershipTest(args.pop());
      if (!test) return false;
      const read = caller.cached.reads.begin();
      try {
        const found = (await listFor(caller, args))?.has(test.spec, test.values);
        return found ?? (await countIn(caller, { $and: [conditionFor(args), test.condition] })) > 0;
      } finally {
        read.end();
      }
    },
    async page(em: EntityManager, ...args: unknown[]) {
      const caller = derived.resolveCaller(checkEntityManager(em, 'page()'));
      const given = args.length > where.length ? args.pop() : {};
      const { dependencies, reads } = caller.cached;
      const page = checkOptions('page()', given as PageOptions<object>, PAGE_RULES, dependencies.meta.className);
      const [condition, copied] = [conditionFor(args), copyValue(args) as unknown[]];
      // `em.find` would flush too, but only after the page's keys have been chosen.
      await new StatementRunner(em).flush([dependencies.meta]);
      return reads.track(
        listFor(caller, copied).then((list) => query(dependencies).loadPage(caller.em, condition, list, page)),
      );
    },
    using: (em: EntityManager) => bind(checkEntityManager(em, 'using()')),
    clear: (...args: unknown[]) => derived.clear(args.length > 0 ? [{ self: undefined, args }] : undefined),
  });
  return bind(undefined) as never;
}
