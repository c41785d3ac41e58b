import type { EntityManager, FilterQuery } from '@mikro-orm/core';
import { Bypass } from '../base/bypass.ts';
import { FinderCacheError, show } from '../base/errors.ts';
import { computing } from '../context/scopes.ts';
import type { Codecs } from '../keys/field.ts';
import type { EntityHandle, EntityOf, KeyProperty } from '../options/entity-types.ts';
import { checkOptions, type Rule, rules } from '../options/rules.ts';
import type { CachedFunction } from './cached-function.ts';
import { type Caller, DERIVED_RULES, DerivedFunction, entityOf } from './derived-function.ts';
import { KeyList, ListQuery } from './list-query.ts';
import type { MemoList, MemoListOptions, PageOptions } from './types.ts';

const DEFAULT_MAX_ROWS = 100_000;
const RULES = { ...DERIVED_RULES, orderBy: rules.order, member: rules.name, maxRows: rules.count };
const offset: Rule = ['a whole number, 0 or more', (v) => Number.isSafeInteger(v) && (v as number) >= 0];
const PAGE_RULES = { limit: offset, offset, populate: rules.names, strategy: rules.name };

type List = KeyList | Bypass;

/** Apart, so that the closure does not keep the EntityManager alive. */
const constant = (list: List) => () => list;

/** Caches the ordered primary keys of the rows that `where` selects, per argument list. */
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
    orderBy,
    member,
    maxRows = DEFAULT_MAX_ROWS,
    ...common
  } = checkOptions('memoList()', options, RULES);
  const wrong = !DERIVED_RULES.dependsOn[1]([entity]) ? [entity] : typeof where !== 'function' ? [where] : undefined;
  if (wrong) {
    const message = `memoList() got ${show(wrong[0])}. Pass an entity class or schema, and a function that returns a condition.`;
    throw new FinderCacheError('INVALID_ARGUMENT', message, { value: wrong[0] });
  }
  const dependencies = () => {
    const named = typeof dependsOn === 'function' ? dependsOn() : dependsOn;
    const own = named.filter((dependency) => entityOf(dependency) === entity);
    return [...(own.length > 0 ? own : [entity]), ...named.filter((dependency) => !own.includes(dependency))];
  };
  const conditionFor = (args: readonly unknown[]) => where(...(args as Args)) as object;
  const queries = new WeakMap<CachedFunction<List>, ListQuery>();
  const query = (source: CachedFunction<List>) => {
    if (!queries.has(source)) queries.set(source, new ListQuery(source, orderBy, member));
    return queries.get(source) as ListQuery;
  };
  const derived = new DerivedFunction<List>(dependencies, common, {
    capacity: maxRows,
    list: { orderBy },
    async compute(em, { args }, source, codecs) {
      const list = await query(source).keys(em, conditionFor(args), args, codecs as Codecs, maxRows);
      const size = list instanceof KeyList ? Math.max(list.size, 1) : 1;
      return { value: { shared: undefined, read: constant(list) }, size };
    },
  });

  async function listFor(caller: Caller<List>, args: readonly unknown[]): Promise<KeyList | undefined> {
    const held = await derived.get(caller, { self: undefined, args });
    const list = held instanceof Bypass ? held : held.read();
    if (list instanceof KeyList) return list;
    caller.source.bypassed(list);
    return undefined;
  }

  const countIn = ({ source, em, transaction }: Caller<List>, condition: object) =>
    computing(() => source.fork(em, transaction).count(source.meta.class, condition));

  const bind = (bound: EntityManager | undefined) => ({
    async count(...args: unknown[]) {
      const caller = derived.caller(bound);
      return (await listFor(caller, args))?.size ?? countIn(caller, conditionFor(args));
    },
    async has(...args: unknown[]) {
      const caller = derived.caller(bound);
      const sought = query(caller.source).sought(args.pop());
      if (!sought) return false;
      const found = (await listFor(caller, args))?.has(sought.spec, sought.values);
      return found ?? (await countIn(caller, { $and: [conditionFor(args), sought.condition] })) > 0;
    },
    async page(em: EntityManager, ...args: unknown[]) {
      const caller = derived.caller(derived.checkManager(em, 'page()'));
      const given = args.length > where.length ? args.pop() : {};
      const page = checkOptions('page()', given as PageOptions<object>, PAGE_RULES, caller.source.meta.className);
      return query(caller.source).page(caller.em, conditionFor(args), await listFor(caller, args), page);
    },
    using: (em: EntityManager) => bind(derived.checkManager(em, 'using()')),
    clear: (...args: unknown[]) => derived.clear(args.length > 0 ? [{ self: undefined, args }] : undefined),
  });
  return bind(undefined) as never;
}
