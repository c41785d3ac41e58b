// A fast path for `em.findOne`, most of whose time goes into preparing a query that is never sent. With one unique key,
// no options and an entity that needs no joins, the row goes straight to hydration. Other calls take the usual path.
import { type EntityManager, FlushMode, helper, ReferenceKind } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import { copyRowData } from '../../base/copy.ts';
import { type MaybeAsync, valueIfReady } from '../../base/maybe-async.ts';
import type { RowData } from '../../base/sql-types.ts';
import { isPlainObject } from '../../base/structural-key.ts';
import { inheritanceOf, internalEntityName } from '../../mikro-orm/compat.ts';
import { isInverseOne } from '../../mikro-orm/metadata.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { isPlainColumn } from '../../tables/comparable-properties.ts';
import type { KeySpec } from '../../tables/key-spec.ts';
import type { IndexedRows } from '../../tables/snapshot/indexed-rows.ts';
import type { TableSnapshot } from '../../tables/snapshot/table-snapshot.ts';
import type { ServeRead } from './driver-read.ts';
import { intentOf } from './intent.ts';
import { serveFind } from './serve.ts';
import { passesFilters, shortcutFilters } from './shortcut-filters.ts';
import { memoryAccess } from './snapshot-reader.ts';

interface KeyShortcut {
  readonly table: CachedTable;
  readonly spec: KeySpec;
  readonly value: string | number;
}

type ManagerInternals = { signal?: AbortSignal; tryFlush(entity: unknown, options: object): Promise<void> };

const keysByTable = new WeakMap<CachedTable, ReadonlyMap<string, KeySpec>>();

function isEmpty(object: object | undefined): boolean {
  for (const _ in object) return false;
  return true;
}

/**
 * The unique properties that MikroORM compares without conversion. Empty if it would add more than filters to a query.
 */
function shortcutKeys(table: CachedTable): ReadonlyMap<string, KeySpec> {
  const { meta, loadSpec, keys, settings } = table;
  const bare =
    settings.entityManager &&
    !inheritanceOf(meta) &&
    !meta.props.some((prop) => prop.eager || isInverseOne(prop)) &&
    !loadSpec.relationFilters;
  const props = keys.unique.flatMap((names) => (bare && names.length === 1 && meta.properties[names[0]]) || []);
  const plain = props.filter(
    (prop) => prop.kind === ReferenceKind.SCALAR && !prop.customType && isPlainColumn(prop, meta),
  );
  const found = new Map(plain.map(({ name }) => [name, keys.forColumns([name])]));
  keysByTable.set(table, found);
  return found;
}

/** Returns the shortcut for a `findOne`, or undefined if the call must take the usual path. */
export function shortcutFor(table: CachedTable, where: unknown, options: object | undefined): KeyShortcut | undefined {
  if (!isEmpty(options) || intentOf(options ?? {})) return undefined;
  const { meta } = table;
  const { config } = table.orm;
  if (config.get('disableIdentityMap') || config.get('resultCache').global) return undefined;
  const names = isPlainObject(where) ? Reflect.ownKeys(where) : meta.primaryKeys;
  const value = isPlainObject(where) ? where[names[0] as string] : where;
  // MikroORM treats a bare 0 or '' as no condition at all.
  if (names.length !== 1 || !value || (typeof value !== 'string' && typeof value !== 'number')) return undefined;
  const spec = (keysByTable.get(table) ?? shortcutKeys(table)).get(names[0] as string);
  return spec && { table, spec, value };
}

function freshSnapshot(em: EntityManager, table: CachedTable): TableSnapshot | undefined {
  const access = memoryAccess(table, { em, ctx: em.getTransactionContext() });
  if (access instanceof Bypass || (em as unknown as ManagerInternals).signal?.aborted) return undefined;
  const entry = table.bareEntry(access.caches, em.schema, 'look');
  return entry instanceof Bypass ? undefined : entry.fresh();
}

/** Returns the row if a fresh snapshot has it and the filters pass. Never waits for a load or an index. */
function shortcutRow(
  em: EntityManager,
  { table, spec, value }: KeyShortcut,
  filters: 'none' | 'own',
): MaybeAsync<RowData | undefined> {
  const snapshot = freshSnapshot(em, table);
  // While a large table's index is being built, the usual path does the waiting.
  const indexing = snapshot?.whole && !valueIfReady(snapshot.whole.indexInTurns(spec));
  const data = indexing ? undefined : snapshot?.singleBareRow(spec, value);
  if (!data || filters === 'none') return data;
  return passesFilters(em, table, snapshot?.whole as IndexedRows, data).then((passes) => (passes ? data : undefined));
}

/** A find option for a call that could take the shortcut, but takes the usual path in order to be compared with SQL. */
export const SAMPLED_SHORTCUT = Symbol('finderCache.shortcut');

/**
 * Serves such a sampled call. It returns the shortcut's row, since that is what other callers get and what to verify.
 */
export const serveSampledShortcut =
  (shortcut: KeyShortcut): ServeRead<RowData[]> =>
  async (read, send) => {
    const { em } = read.options;
    const rows = await serveFind(read, send);
    const filters = read.served?.size ? shortcutFilters(em, shortcut.table) : 'more';
    const data = filters !== 'more' && (await shortcutRow(em, shortcut, filters));
    return data ? [copyRowData(data)] : rows;
  };

/** Answers `em.findOne` by the shortcut. `usual` runs MikroORM's own method, with extra options if given. */
export async function findByShortcut(
  caller: EntityManager,
  shortcut: KeyShortcut,
  where: unknown,
  usual: (options?: object) => unknown,
) {
  const { table } = shortcut;
  const { meta, monitor } = table;
  const em = caller.getContext();
  const unitOfWork = em.getUnitOfWork();
  const filters = shortcutFilters(em, table);
  if (filters === 'more' || unitOfWork.tryGetById(internalEntityName(meta), where as never, em.schema)) return usual();
  if (table.sampler?.shouldSample()) return usual({ [SAMPLED_SHORTCUT]: shortcut });
  await (em as unknown as ManagerInternals).tryFlush(meta.class, {});
  const found = shortcutRow(em, shortcut, filters);
  const data = found instanceof Promise ? await found : found;
  if (!data) return usual({ flushMode: FlushMode.COMMIT });
  monitor.hit();
  const options = { merge: true, schema: em.schema, convertCustomTypes: true };
  const entity = em.getEntityFactory().create(meta.class, copyRowData(data), options);
  helper(entity).setSerializationContext({ populate: [] });
  await unitOfWork.dispatchOnLoadEvent();
  return entity;
}
