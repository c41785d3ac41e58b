import { type EntityManager, FlushMode, helper, ReferenceKind } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import { copyData } from '../../base/copy.ts';
import { type MaybeAsync, withoutWaiting } from '../../base/maybe-async.ts';
import type { Data } from '../../base/sql.ts';
import { isPlain } from '../../base/structural.ts';
import { inheritanceOf, internalName } from '../../mikro-orm/compat.ts';
import { isInverseOne } from '../../mikro-orm/metadata.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { KeySpec } from '../../tables/key-spec.ts';
import { isPlainColumn } from '../../tables/properties.ts';
import type { IndexedRows } from '../../tables/snapshot/indexed-rows.ts';
import type { Snapshot } from '../../tables/snapshot/snapshot.ts';
import { intentOf } from './intent.ts';
import type { Serve } from './read.ts';
import { admission } from './reader.ts';
import { find } from './serve.ts';
import { filtersOn, passesFilters } from './shortcut-filters.ts';

/**
 * Most of a cached `em.findOne` is MikroORM preparing a query that is never sent. For a lone unique key and no
 * options, on an entity that needs no joins, this goes straight to hydration. All else takes the usual way.
 */

interface Shortcut {
  readonly table: CachedTable;
  readonly spec: KeySpec;
  readonly value: string | number;
}

type Internals = { signal?: AbortSignal; tryFlush(entity: unknown, options: object): Promise<void> };

const keysByTable = new WeakMap<CachedTable, ReadonlyMap<string, KeySpec>>();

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

function snapshotFor(em: EntityManager, table: CachedTable): Snapshot | undefined {
  const admitted = admission(table, { em, ctx: em.getTransactionContext() });
  if (admitted instanceof Bypass || (em as unknown as Internals).signal?.aborted) return undefined;
  const keeper = table.bareKeeper(admitted.caches, em.schema, 'look');
  return keeper instanceof Bypass ? undefined : keeper.fresh();
}

/** The row, if memory is sure of it without waiting. */
function rowFor(
  em: EntityManager,
  { table, spec, value }: Shortcut,
  filters: 'none' | 'own',
): MaybeAsync<Data | undefined> {
  const snapshot = snapshotFor(em, table);
  // The usual way waits for a large table's index.
  const indexing = snapshot?.whole && !withoutWaiting(snapshot.whole.indexSoon(spec));
  const data = indexing ? undefined : snapshot?.only(spec, value);
  if (!data || filters === 'none') return data;
  return passesFilters(em, table, snapshot?.whole as IndexedRows, data).then((passes) => (passes ? data : undefined));
}

/** An option of a call that could take the shortcut, and goes the usual way so that it can be compared with SQL. */
export const SHORTCUT = Symbol('finderCache.shortcut');

/** `find`, for such a call. The shortcut's row takes the place of the one found, since that is what others get. */
export const findAsShortcut =
  (shortcut: Shortcut): Serve<Data[]> =>
  async (read, send) => {
    const { em } = read.options;
    const rows = await find(read, send);
    const filters = read.served?.size ? filtersOn(em, shortcut.table) : 'more';
    const data = filters !== 'more' && (await rowFor(em, shortcut, filters));
    return data ? [copyData(data)] : rows;
  };

export async function findByShortcut(
  caller: EntityManager,
  shortcut: Shortcut,
  where: unknown,
  usual: (options?: object) => unknown,
) {
  const { table } = shortcut;
  const { meta, monitor } = table;
  const em = caller.getContext();
  const unitOfWork = em.getUnitOfWork();
  const filters = filtersOn(em, table);
  if (filters === 'more' || unitOfWork.tryGetById(internalName(meta), where as never, em.schema)) return usual();
  if (table.sampler?.picks()) return usual({ [SHORTCUT]: shortcut });
  await (em as unknown as Internals).tryFlush(meta.class, {});
  const found = rowFor(em, shortcut, filters);
  const data = found instanceof Promise ? await found : found;
  if (!data) return usual({ flushMode: FlushMode.COMMIT });
  monitor.hit();
  const options = { merge: true, schema: em.schema, convertCustomTypes: true };
  const entity = em.getEntityFactory().create(meta.class, copyData(data), options);
  helper(entity).setSerializationContext({ populate: [] });
  await unitOfWork.dispatchOnLoadEvent();
  return entity;
}
