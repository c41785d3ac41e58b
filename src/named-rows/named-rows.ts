import { isDeepStrictEqual } from 'node:util';
import type { EntityManager } from '@mikro-orm/core';
import { getOrInsert } from '../base/maps.ts';
import { ormRegistry } from '../extension/lifecycle/orm-registry.ts';
import { afterWarming } from '../finder/lookup.ts';
import { TableFinder } from '../finder/table-finder.ts';
import type { OwnPaths } from '../finder/types.ts';
import { checkEntityManager } from '../mikro-orm/check-manager.ts';
import { entityClassOf } from '../mikro-orm/entity.ts';
import type { EntityHandle, EntityOf, KeyProperty } from '../mikro-orm/entity-types.ts';
import { NamedRowReference, RowsDeclaration, type RowValues } from './declaration.ts';
import type { NameIndex } from './name-index.ts';
import { NamedRowReader } from './row-reader.ts';
import { compareRows, syncRows } from './sync.ts';
import type { DeclaredRow, NamedRows } from './types.ts';

type AnyNamedRows = NamedRows<object, string>;

/** Every `namedRows()` call, for the command line. A declaration comes after those that it refers to. */
export const declaredRows: { readonly entity: unknown; readonly members: AnyNamedRows }[] = [];

async function sync(declaration: RowsDeclaration, reader: NamedRowReader, given: EntityManager) {
  const em = checkEntityManager(given, 'sync()').getContext(false);
  const [before, { stored }] = await syncRows(declaration, em);
  // Another process may have synced since this one loaded the table.
  const hasStoredRows = ({ rows }: NameIndex) =>
    rows.every(
      (row, i) => row && isDeepStrictEqual(em.getComparator().prepareEntity(row), stored.get(declaration.names[i])),
    );
  const table = declaration.cachedTableIn(em);
  if (table) await reader.lastRowsOf(table).load(em, hasStoredRows);
  return before.toMend;
}

/** The members for one EntityManager, or for the current request's. They are closures, so that they can be passed on. */
function membersOf(declaration: RowsDeclaration, reader: NamedRowReader, em: EntityManager | undefined): AnyNamedRows {
  const { entity, key, names, keys } = declaration;
  const finder = new TableFinder(entity, (one) => ormRegistry.ormsOf(entity, one), [key], em);
  const byManager = new WeakMap<EntityManager, AnyNamedRows>();
  // A loop asks about one name again and again, so the last that was found declared is not looked up anew.
  let checkedName: unknown = declaration;
  const rows = {};
  for (const [position, name] of names.entries())
    Object.defineProperty(rows, name, { get: () => reader.row(position, em), enumerable: true });
  return {
    rows: Object.freeze(rows),
    async find(name) {
      const row = await finder.find(keys[declaration.positionOf(name)]);
      if (!row) throw declaration.missingRow(name);
      return row;
    },
    is(row, name) {
      if (name !== checkedName) checkedName = names[declaration.positionOf(name)];
      return reader.nameOf(row, em, name) === name;
    },
    nameOf: (row) => reader.nameOf(row, em) ?? undefined,
    ref: (name) => new NamedRowReference(declaration, names[declaration.positionOf(name)]) as never,
    sync: (given) => sync(declaration, reader, given),
    async diff(given) {
      const { toMend, unlisted } = await compareRows(declaration, checkEntityManager(given, 'diff()'));
      return [...toMend, ...unlisted];
    },
    using: (given) =>
      getOrInsert(byManager, checkEntityManager(given, 'using()'), () => membersOf(declaration, reader, given)),
  };
}

/**
 * Declares rows of a cached table in code, to write them to each database with `sync` and use them by name. A row's
 * name is its value of `key`, unless the row declares another. It needs no connection.
 *
 * @example
 * ```ts
 * import { namedRows } from 'mikro-orm-finder-cache/named-rows';
 *
 * const categories = namedRows(Category, 'slug', { funny: { name: 'Funny' }, sad: { name: 'Sad' } });
 *
 * await categories.sync(em);
 * console.log(categories.rows.funny.id);
 * ```
 */
export function namedRows<E extends EntityHandle, Name extends string | number>(
  entity: E,
  key: KeyProperty<EntityOf<E>>,
  rows: { readonly [N in Name]: NoInfer<DeclaredRow<EntityOf<E>, `${Name}`>> },
): NamedRows<EntityOf<E>, `${Name}`, OwnPaths<E>> {
  const declaration = new RowsDeclaration(entity, key, rows as Record<string, RowValues>);
  const reader = new NamedRowReader(declaration);
  const members = membersOf(declaration, reader, undefined);
  declaredRows.push({ entity, members });
  afterWarming.push((table, em) => table.meta.class === entityClassOf(entity) && reader.lastRowsOf(table).load(em));
  return members as never;
}
