import { type EntityMetadata, helper } from '@mikro-orm/core';
import { castKey } from '../base/column-types/codec.ts';
import { readKeyFields } from '../base/column-types/key-field.ts';
import type { RowData } from '../base/sql-types.ts';
import { spellingOf } from '../finder/keyed-snapshot.ts';
import { type EntityInstance, metaOf } from '../mikro-orm/entity.ts';
import { targetKeyOf } from '../mikro-orm/metadata.ts';
import type { DeclaredTable } from '../tables/declared-table.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { HitMemo } from '../tables/snapshot/hit-memo.ts';
import type { IndexedRows } from '../tables/snapshot/indexed-rows.ts';
import type { RowsDeclaration } from './declaration.ts';

/** Gives equal results for keys that the database finds equal. Where only it could tell, the spelling decides. */
function keyIdentifier({ fields }: KeySpec, { codecs: codecOf }: IndexedRows) {
  const codecs = fields.map(codecOf);
  return (values: readonly unknown[]) => {
    const cast = castKey(codecs, values);
    return typeof cast === 'symbol' ? spellingOf(values) : cast;
  };
}

/**
 * The named rows of one snapshot, by name and by primary key. It keeps no hold on the snapshot's other rows, so that it
 * can outlive the snapshot at little cost.
 */
export class NameIndex {
  /** The rows' schema, as MikroORM notes it on an entity. */
  readonly schema: string | undefined;
  /** The rows in the order of the declaration's names, with a gap where the table has none, or several. */
  readonly rows: (object | undefined)[];
  readonly #duplicated = new Set<string>();
  readonly #missing: readonly string[];
  /** The name for each primary key; null for a row that has none. */
  readonly #names = new Map<unknown, string | null>();
  readonly #bySpelling: HitMemo<string | null>;
  readonly #declaration: RowsDeclaration;
  readonly #primaryKey: KeySpec;
  readonly #identify: (values: readonly unknown[]) => unknown;
  readonly #meta: EntityMetadata;

  constructor(declaration: RowsDeclaration, { keys, meta, orm }: DeclaredTable, all: IndexedRows, schema?: string) {
    const { names } = declaration;
    const key = keys.forFinder([declaration.key]);
    const identifyKey = keyIdentifier(key, all);
    const positions = new Map(declaration.keys.map((one, i) => [identifyKey(key.toColumnValues(one) ?? []), i]));
    this.schema = orm.driver.getSchemaName(meta, { schema }) ?? orm.driver.getPlatform().getDefaultSchemaName();
    this.rows = names.map(() => undefined);
    this.#declaration = declaration;
    this.#primaryKey = keys.forColumns(meta.primaryKeys);
    this.#identify = keyIdentifier(this.#primaryKey, all);
    this.#meta = meta;
    this.#bySpelling = new HitMemo(all.size);

    const idOf = (data: RowData) => this.#identify(readKeyFields(this.#primaryKey.fields, data));
    const unlisted: RowData[] = [];
    for (const [at, data] of all.data.entries()) {
      const position = positions.get(identifyKey(readKeyFields(key.fields, data)));
      if (position === undefined) unlisted.push(data);
      else this.#add(position, idOf(data), all.sharedRow(at));
    }
    this.#missing = names.filter((name, i) => !this.rows[i] && !this.#duplicated.has(name));
    // While every name has its row, any other key is known to have no name.
    if (this.#missing.length > 0) for (const data of unlisted) this.#names.set(idOf(data), null);
  }

  /** Throws the error for a gap in `rows`. */
  throwGap(position: number): never {
    const name = this.#declaration.names[position];
    throw this.#duplicated.has(name) ? this.#declaration.duplicateRow(name) : this.#declaration.missingRow(name);
  }

  /** The hot path of `nameOfKey`: its answer for a key that was spelled like this before, or else undefined. */
  knownName(key: unknown): string | null | undefined {
    return this.#bySpelling.get(key, this.#primaryKey.names);
  }

  /** The name of the row with this primary key, or null. `wanted` is the one name that the caller asks about, if so. */
  nameOfKey(key: unknown, wanted: string | undefined): string | null {
    const known = this.knownName(key);
    return known === undefined ? this.#lookUp(key, wanted) : known;
  }

  /** As `nameOfKey`, for an entity or a reference. */
  nameOfEntity(entity: EntityInstance, wanted: string | undefined): string | null {
    const { names } = this.#primaryKey;
    // Another entity is passed on whole, to be refused as a key.
    const key = names.length === 1 && metaOf(entity).root.class === this.#meta.root.class ? entity[names[0]] : entity;
    return key === undefined ? this.#nameByTargetKey(entity, wanted) : this.nameOfKey(key, wanted);
  }

  #add(position: number, id: unknown, row: object): void {
    const name = this.#declaration.names[position];
    if (this.rows[position]) this.#duplicated.add(name);
    this.rows[position] = this.#duplicated.has(name) ? undefined : row;
    this.#names.set(id, name);
  }

  #lookUp(key: unknown, wanted: string | undefined): string | null {
    const values = this.#primaryKey.toColumnValues(key);
    if (!values) return null;
    const name = this.#names.get(this.#identify(values));
    if (name === undefined && this.#missing.length > 0) return this.#noNameUnlessHidden(wanted);
    this.#bySpelling.remember(this.#primaryKey.parts(key), name ?? null);
    return name ?? null;
  }

  /** A reference by another unique key has no primary key until it is loaded. */
  #nameByTargetKey(entity: EntityInstance, wanted: string | undefined): string | null {
    const key = helper(entity).isInitialized() ? undefined : targetKeyOf(entity);
    if (key === undefined) return null;
    const spelling = spellingOf([entity[key]]);
    const position = this.rows.findIndex((row) => row && spellingOf([(row as EntityInstance)[key]]) === spelling);
    return this.#declaration.names[position] ?? this.#noNameUnlessHidden(wanted);
  }

  /** A row that memory lacks could be one of the missing ones, if a filter hides that, so "no name" could be wrong. */
  #noNameUnlessHidden(wanted: string | undefined): null {
    const hidden = this.#missing.find((name) => name === (wanted ?? name));
    if (hidden !== undefined) throw this.#declaration.missingRow(hidden);
    return null;
  }
}
