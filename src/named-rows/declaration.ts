// What a `namedRows()` call has declared: checked for its shape at once, and against an ORM's metadata when it is used.
import { type EntityManager, type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import { primitiveText } from '../base/column-types/codec.ts';
import { suggestNames } from '../base/did-you-mean.ts';
import { FinderCacheError, showValue } from '../base/errors.ts';
import { isPlainObject } from '../base/structural-key.ts';
import { ormRegistry } from '../extension/lifecycle/orm-registry.ts';
import { entityLabel, isEntityHandle } from '../mikro-orm/entity.ts';
import { type HasMetadata, isToOne, propertyOf, requireMetadata, unknownPropertyError } from '../mikro-orm/metadata.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { hasColumns } from '../tables/column-codecs.ts';

export type RowValues = Readonly<Record<string, unknown>>;

/** Implements the public `RowReference`. */
export class NamedRowReference {
  readonly declaration: RowsDeclaration;
  readonly name: string;

  constructor(declaration: RowsDeclaration, name: string) {
    this.declaration = declaration;
    this.name = name;
  }
}

const isWritable = (prop: EntityProperty) =>
  (hasColumns(prop) || prop.kind === ReferenceKind.EMBEDDED) &&
  prop.persist !== false &&
  !prop.formula &&
  !prop.embedded;

/** The entity, key and rows of one `namedRows()` call. */
export class RowsDeclaration {
  readonly entity: unknown;
  readonly key: string;
  readonly names: readonly string[];
  /** Each row's value of the key, in the order of `names`. It is the name itself, unless the row declares another. */
  readonly keys: readonly unknown[];
  /** Quicker than a `Map` for text that comes from the database. */
  readonly #nameByKey: Record<string, string | undefined> = Object.setPrototypeOf({}, null);
  readonly #positions: ReadonlyMap<unknown, number>;
  readonly #values: readonly RowValues[];

  constructor(entity: unknown, key: string, rows: Record<string, RowValues>) {
    this.entity = entity;
    this.key = key;
    if (!isEntityHandle(entity)) throw this.#invalidArgument(entity, 'an entity class or schema');
    if (typeof key !== 'string') throw this.#invalidArgument(key, 'the name of the property that tells rows apart');
    if (!isPlainObject(rows)) throw this.#invalidArgument(rows, "the rows by name, as in { paid: { label: 'Paid' } }");
    this.names = Object.keys(rows);
    this.#positions = new Map(this.names.map((name, position) => [name, position]));
    this.#values = this.names.map((name) => this.#checkedValues(name, rows[name]));
    this.keys = this.#values.map((values) => values[key]);
    for (const [i, name] of this.names.entries()) {
      const text = primitiveText(this.keys[i]);
      if (text === undefined) continue;
      const twin = this.#nameByKey[text];
      if (twin !== undefined) throw this.badRow(name, `has the same '${key}' as '${twin}'. Give each its own.`);
      this.#nameByKey[text] = name;
    }
  }

  /** A name's place in `names`. Throws for a name that is not declared. */
  positionOf(name: unknown): number {
    return this.#positions.get(name) ?? this.#throwUnknownName(name);
  }

  /** The name of a loaded entity, if its key is spelled exactly as a row declares it. */
  nameOfLoaded(entity: RowValues): string | undefined {
    const key = entity[this.key];
    return typeof key === 'string' ? this.#nameByKey[key] : undefined;
  }

  /** The entity's metadata in an ORM, once the key has been found to fit it. */
  metadataIn(orm: HasMetadata): EntityMetadata {
    const meta = requireMetadata(orm, this.entity, 'namedRows()', entityLabel(this.entity));
    const usable = meta.props.filter((prop) => isWritable(prop) && prop.kind === ReferenceKind.SCALAR);
    const names = usable.map(({ name }) => name);
    if (!names.includes(this.key)) throw unknownPropertyError(meta, this.key, 'The key of namedRows()', names);
    return meta;
  }

  /** Undefined if this EntityManager's ORM does not cache the entity, which `sync` and `diff` do not need. */
  cachedTableIn(em: EntityManager): CachedTable | undefined {
    return ormRegistry.ormsOf(this.entity, em).at(0)?.table;
  }

  /** A row's values, the key among them, once they have been found to fit the entity. */
  valuesOf(name: string, meta: EntityMetadata): RowValues {
    const entries = Object.entries(this.#values[this.positionOf(name)]).map(([property, value]) => {
      const prop = propertyOf(meta, property);
      if (prop && isWritable(prop)) return [property, this.#valueFor(name, prop, value, meta)];
      const usable = meta.props.filter(isWritable).map((one) => one.name);
      throw unknownPropertyError(meta, property, `The row '${name}'`, usable);
    });
    return Object.fromEntries(entries);
  }

  /** The error for a row that cannot be used or stored as it is declared. `problem` ends with the remedy. */
  badRow(name: string, problem: string, details?: { cause: unknown }): FinderCacheError {
    const entity = entityLabel(this.entity);
    return new FinderCacheError('INVALID_OPTION', `The row '${name}' ${problem}`, { entity, value: name, ...details });
  }

  missingRow(name: string): FinderCacheError {
    const message = `The table has no row '${name}', or a filter or its 'where' hides it. Run sync(em), or 'rows sync' on the command line.`;
    return new FinderCacheError('NOT_REGISTERED', message, { entity: entityLabel(this.entity), value: name });
  }

  duplicateRow(name: string): FinderCacheError {
    const message = `Several rows have the '${this.key}' of the row '${name}'. Keep one, and add a unique constraint.`;
    return new FinderCacheError('DUPLICATE_KEY', message, { entity: entityLabel(this.entity), value: name });
  }

  #valueFor(name: string, prop: EntityProperty, value: unknown, meta: EntityMetadata): unknown {
    if (prop.orphanRemoval)
      throw this.badRow(name, `sets '${prop.name}', whose orphanRemoval could delete a row. Leave it out.`);
    const isOwnName = isToOne(prop) && prop.targetMeta?.root.class === meta.root.class && this.#positions.has(value);
    if (isOwnName) return new NamedRowReference(this, value as string);
    // An object's keys are always text, which MikroORM would not take for a number.
    const isNumber = prop.name === this.key && prop.runtimeType === 'number' && String(Number(value)) === value;
    return isNumber ? Number(value) : value;
  }

  #checkedValues(name: string, values: unknown): RowValues {
    if (!isPlainObject(values)) throw this.badRow(name, `is ${showValue(values)}. Pass its values as an object.`);
    const declared = Object.fromEntries(Object.entries(values).filter(([, value]) => value !== undefined));
    if (declared[this.key] === null) throw this.badRow(name, `has null for its '${this.key}'. Leave that out.`);
    return { [this.key]: name, ...declared };
  }

  #invalidArgument(value: unknown, expected: string): FinderCacheError {
    const entity = isEntityHandle(this.entity) ? entityLabel(this.entity) : undefined;
    const message = `namedRows() got ${showValue(value)}. Pass ${expected}.`;
    return new FinderCacheError('INVALID_ARGUMENT', message, { entity, value });
  }

  #throwUnknownName(name: unknown): never {
    const message = `No row is declared with the name ${showValue(name)}. ${suggestNames(name, this.names)}`;
    throw new FinderCacheError('INVALID_ARGUMENT', message, { entity: entityLabel(this.entity), value: name });
  }
}
