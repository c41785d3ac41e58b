import { type EntityManager, FlushMode, helper, ReferenceKind } from '@mikro-orm/core';
import { Bypass } from '../base/bypass.ts';
import { copyData } from '../base/copy.ts';
import { atOnce } from '../base/maybe-async.ts';
import type { Data } from '../base/sql.ts';
import { isPlain } from '../base/structural.ts';
import type { Filters } from '../context/filters.ts';
import { inheritanceOf, internalName } from '../mikro-orm/compat.ts';
import { stateOf } from '../mikro-orm/manager-state.ts';
import { isInverseOne } from '../mikro-orm/metadata.ts';
import { compile } from '../query/condition.ts';
import type { Condition } from '../query/query.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { ownCondition, unaided } from '../tables/own-condition.ts';
import { isPlainColumn } from '../tables/properties.ts';
import { selfReferences } from '../tables/sharing.ts';
import { intentOf } from './intent.ts';
import { admission } from './reader.ts';

/**
 * Most of a cached `em.findOne` is MikroORM preparing a query that is never sent. For a lone unique key and no
 * options, on an entity that needs no preparing, this goes straight to hydration. All else takes the usual way.
 */

interface Shortcut {
  readonly table: CachedTable;
  readonly spec: KeySpec;
  readonly value: string | number;
}

type Internals = { signal?: AbortSignal; tryFlush(entity: unknown, options: object): Promise<void> };

const keysByTable = new WeakMap<CachedTable, ReadonlyMap<string, KeySpec>>();
const conditions = new WeakMap<Filters, Condition | null>();

function isEmpty(object: object | undefined): boolean {
  for (const _ in object) return false;
  return true;
}

/** The unique properties that MikroORM would compare as given; none if it would add more than filters. */
function plainKeys(table: CachedTable): ReadonlyMap<string, KeySpec> {
  const { meta, plan, keys, settings } = table;
  const bare =
    settings.entityManager &&
    !inheritanceOf(meta) &&
    !meta.props.some((prop) => prop.eager || isInverseOne(prop)) &&
    !plan.relationFilters;
  const props = keys.unique.flatMap((names) => (bare && names.length === 1 && meta.properties[names[0]]) || []);
  const plain = props.filter(
    (prop) => prop.kind === ReferenceKind.SCALAR && !prop.customType && isPlainColumn(prop, meta),
  );
  const found = new Map(plain.map(({ name }) => [name, keys.forColumns([name])]));
  keysByTable.set(table, found);
  return found;
}

/** Undefined if this call must take the usual way. */
export function shortcutFor(table: CachedTable, where: unknown, options: object | undefined): Shortcut | undefined {
  if (!isEmpty(options) || intentOf(options ?? {})) return undefined;
  const { meta } = table;
  const { config } = table.orm;
  if (config.get('disableIdentityMap') || config.get('resultCache').global) return undefined;
  const names = isPlain(where) ? Reflect.ownKeys(where) : meta.primaryKeys;
  const value = isPlain(where) ? where[names[0] as string] : where;
  // MikroORM takes a bare 0 or '' for no condition.
  if (names.length !== 1 || !value || (typeof value !== 'string' && typeof value !== 'number')) return undefined;
  const spec = (keysByTable.get(table) ?? plainKeys(table)).get(names[0] as string);
  return spec && { table, spec, value };
}

/** Null if MikroORM would join a filtered relation, or only the database can apply the filters. */
function conditionOf(table: CachedTable, filters: Filters): Condition | null {
  let condition = conditions.get(filters);
  if (condition === undefined) {
    condition = (selfReferences(table).length === 0 && ownCondition(table, filters.clauses)) || null;
    conditions.set(filters, condition);
  }
  return condition;
}

function rowFor(em: EntityManager, { table, spec, value }: Shortcut): Data | undefined {
  if ((em as unknown as Internals).signal?.aborted) return undefined;
  const admitted = admission(table, { em, ctx: em.getTransactionContext() });
  if (admitted instanceof Bypass) return undefined;
  const state = stateOf(em);
  const keeper = table.bareKeeper(admitted.caches, state.schema, 'look');
  const snapshot = keeper instanceof Bypass ? undefined : keeper.fresh();
  const row = snapshot?.only(spec, value);
  const filters = row && table.keepers.shelfIn(admitted.caches).routes.filtersNow(em, state);
  if (!filters) return undefined;
  if (filters.clauses.length === 0) return row;
  const condition = conditionOf(table, filters);
  return condition && snapshot?.whole && compile(unaided(table, snapshot.whole), condition)(row) ? row : undefined;
}

export async function findByShortcut(
  caller: EntityManager,
  shortcut: Shortcut,
  where: unknown,
  usual: (options?: object) => unknown,
) {
  const { meta, monitor } = shortcut.table;
  const em = caller.getContext();
  const unitOfWork = em.getUnitOfWork();
  if (unitOfWork.tryGetById(internalName(meta), where as never, em.schema)) return usual();
  await (em as unknown as Internals).tryFlush(meta.class, {});
  const data = atOnce(() => rowFor(em, shortcut));
  if (!data) return usual({ flushMode: FlushMode.COMMIT });
  monitor.hits++;
  const options = { merge: true, schema: em.schema, convertCustomTypes: true };
  const entity = em.getEntityFactory().create(meta.class, copyData(data), options);
  helper(entity).setSerializationContext({ populate: [] });
  await unitOfWork.dispatchOnLoadEvent();
  return entity;
}
