import { type EntityManager, Reference } from '@mikro-orm/core';
import { FinderCacheError } from '../base/errors.ts';
import { getOrInsert } from '../base/maps.ts';
import { onOneDatabase, ormRegistry } from '../extension/lifecycle/orm-registry.ts';
import { type EntityInstance, entityLabel } from '../mikro-orm/entity.ts';
import type { OrmInternal } from '../mikro-orm/internals.ts';
import { effectiveSchemaOf } from '../mikro-orm/table-names.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { thisProcess } from '../tables/context/process.ts';
import type { RowsDeclaration } from './declaration.ts';
import { LastRows } from './last-rows.ts';
import type { NameIndex } from './name-index.ts';

/** What MikroORM keeps of each entity. */
interface EntityHelper {
  readonly entity: EntityInstance;
  readonly __initialized: boolean;
  readonly __em: EntityManager | undefined;
  readonly __schema: string | undefined;
  pkGetter(entity: object): unknown;
}

/** Undefined for an object that is no entity. Unwrapping a `Ref` first is quicker than its own `__helper`. */
const helperOf = (given: OrmInternal): EntityHelper | undefined =>
  (given instanceof Reference ? (given as OrmInternal).entity : given).__helper;

/** Implements the synchronous members of `NamedRows`. It finds the caller's ORM and schema, and so its rows. */
export class NamedRowReader {
  /** Set while only one ORM caches the entity, and valid while `#generation` is still the process's. */
  #only: LastRows | undefined = undefined;
  /** Each entity class has its own, so comparing these is the quickest way to tell an instance's class. */
  #pkGetter: unknown = null;
  #generation = -1;
  readonly #byTable = new WeakMap<CachedTable, LastRows>();
  readonly #declaration: RowsDeclaration;

  constructor(declaration: RowsDeclaration) {
    this.#declaration = declaration;
  }

  lastRowsOf(table: CachedTable): LastRows {
    return getOrInsert(this.#byTable, table, () => new LastRows(this.#declaration, table));
  }

  row(position: number, em: EntityManager | undefined): object {
    const index = this.#index(em);
    return index.rows[position] ?? index.throwGap(position);
  }

  /** The name of an entity, a reference or a primary key, or null. `wanted` is the one name that `is` asks about. */
  nameOf(given: unknown, em: EntityManager | undefined, wanted?: string): string | null {
    if (given === null || given === undefined) return null;
    const helper = typeof given === 'object' ? helperOf(given) : undefined;
    if (helper === undefined) return this.#index(em).nameOfKey(given, wanted);
    const known = this.#knownName(helper, em);
    return known === undefined ? this.#nameOfEntity(helper, em, wanted) : known;
  }

  #index(em: EntityManager | undefined): NameIndex {
    const rows = this.#onlyFor(em) ?? this.#choose(em);
    return rows.current(em) ?? rows.last(em);
  }

  /** The hot path of `#nameOfEntity`. Undefined only means: ask that. */
  #knownName(helper: EntityHelper, given: EntityManager | undefined): string | null | undefined {
    if (helper.pkGetter !== this.#pkGetter) return undefined;
    const byKey = helper.__initialized ? this.#declaration.nameOfLoaded(helper.entity) : undefined;
    if (byKey !== undefined) return byKey;
    const em = given ?? helper.__em;
    const index = this.#onlyFor(em)?.current(em);
    if (index === undefined || (helper.__schema ?? index.schema) !== index.schema) return undefined;
    return index.knownName(helper.pkGetter(helper.entity));
  }

  /** Ids differ between databases and schemas, so an entity is looked up where it came from. */
  #nameOfEntity(helper: EntityHelper, given: EntityManager | undefined, wanted: string | undefined): string | null {
    const { entity, __initialized: isLoaded, __em: own, __schema: schema } = helper;
    const config = this.#onlyFor(undefined)?.table.orm.config;
    // An ORM with no cache may be on the cached one's database.
    const isTwin = own && config && own.config !== config && onOneDatabase(own.config, config);
    const em = given ?? (isTwin ? undefined : own);
    const { table } = this.#onlyFor(em) ?? this.#choose(em);
    const byKey = isLoaded && entity instanceof table.meta.class ? this.#declaration.nameOfLoaded(entity) : undefined;
    return byKey ?? this.#index(inSchema(table, em, schema)).nameOfEntity(entity, wanted);
  }

  /** The rows of the only ORM that caches the entity, unless `em` is another ORM's. */
  #onlyFor(em: EntityManager | undefined): LastRows | undefined {
    if (this.#generation !== thisProcess.generation) this.#findOnly();
    const only = this.#only;
    return em === undefined || em.config === only?.table.orm.config ? only : undefined;
  }

  #findOnly(): void {
    const orms = ormRegistry.ormsOf(this.#declaration.entity);
    const table = orms.length === 1 ? orms[0].table : undefined;
    this.#only = table && this.lastRowsOf(table);
    this.#pkGetter = table?.orm.em.getComparator().getPkGetter(table.meta) ?? null;
    this.#generation = thisProcess.generation;
  }

  #choose(em: EntityManager | undefined): LastRows {
    const { entity } = this.#declaration;
    const { table } = ormRegistry.choose(entity, ormRegistry.ormsOf(entity, em), ({ peer }) => peer.orm, em);
    if (table) return this.lastRowsOf(table);
    const message =
      'Another copy of this package serves the ORM, so the named rows cannot be read without waiting. Keep one copy, or use find(name).';
    throw new FinderCacheError('UNSUPPORTED', message, { entity: entityLabel(entity) });
  }
}

/** An EntityManager like the caller's, but in `schema`. A read's `schema` option can give an entity another one. */
function inSchema({ callers, orm, meta }: CachedTable, given: EntityManager | undefined, schema: string | undefined) {
  const em = callers.managerOf(given);
  if (schema === undefined || effectiveSchemaOf(orm, meta, schema) === effectiveSchemaOf(orm, meta, em.schema))
    return em;
  return em.fork({ schema, keepTransactionContext: true, disableContextResolution: true });
}
