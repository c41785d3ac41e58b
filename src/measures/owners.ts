import { type EntityMetadata, helper, type Platform, Utils } from '@mikro-orm/core';
import { type Codec, NEVER } from '../base/column-types/codec.ts';
import { integer } from '../base/column-types/numbers.ts';
import { uuid } from '../base/column-types/text.ts';
import { show, typeError } from '../base/errors.ts';
import { param, Sql } from '../base/sql-text.ts';
import { keyText } from '../base/structural.ts';
import type { Kind } from '../database/dialects/aggregation.ts';
import { type Entity, metaOf, unwrap } from '../mikro-orm/entity.ts';
import { isToOne } from '../mikro-orm/metadata.ts';
import { dialectOf } from '../mikro-orm/sql-client.ts';
import { Columns } from '../tables/columns.ts';
import { KeySpec } from '../tables/key-spec.ts';
import { keyQuantities } from './measure.ts';
import type { Quantity } from './quantity.ts';

export type OwnerId = string | number;

/** An owner's primary key. */
export interface OwnerKey {
  /** Equal only for one owner. Two spellings that only the database can tell for one have two. */
  readonly id: OwnerId;
  /** One for each column. Undefined if no row can have this key. */
  readonly values: readonly unknown[] | undefined;
}

export const distinctKeys = (keys: readonly OwnerKey[]) => [...new Map(keys.map((key) => [key.id, key])).values()];

/** Every other id starts with a bracket. */
const isOwnId = (value: unknown): value is OwnerId =>
  typeof value === 'number' || (typeof value === 'string' && value[0] !== '[');

const NO_ROW: OwnerKey = { id: '[]', values: undefined };
/** Wide enough for any integer column, signed or not, whatever the mapping declares. */
const WHOLE = integer(65);

const PLAIN_TYPES: Partial<Record<Kind, 'number' | 'string'>> = {
  integer: 'number',
  bigint: 'number',
  text: 'string',
  uuid: 'string',
};

/** A primary key as MikroORM takes it, from its columns' values in turn: a value, or a tuple. */
export function keyFrom(meta: EntityMetadata, values: Iterator<unknown>): unknown {
  const parts = meta
    .getPrimaryProps()
    .map((prop) => (isToOne(prop) ? keyFrom(prop.targetMeta as EntityMetadata, values) : values.next().value));
  return parts.length === 1 ? parts[0] : parts;
}

const inherits = (meta: EntityMetadata, other: EntityMetadata) => meta.class.prototype instanceof other.class;

/** The keys of one entity's rows, however a caller gives them. */
export class Owners {
  readonly meta: EntityMetadata;
  readonly quantities: readonly Quantity[];
  /** Set if the key is one column whose equal values can be told here. */
  readonly exact: Codec | undefined;
  /** The type in which a key is its own id, if there is one. */
  readonly plainType: 'number' | 'string' | undefined;
  readonly #spec: KeySpec;
  readonly #codecs: readonly Codec[];

  constructor(meta: EntityMetadata, platform: Platform) {
    const dialect = dialectOf(platform);
    const declared = new Columns(meta, dialect).codecs();
    this.meta = meta;
    this.quantities = keyQuantities(meta, platform);
    this.#spec = new KeySpec(meta, platform, { by: meta.primaryKeys });
    this.#codecs = this.quantities.map(({ kind, prop }, i) => {
      if (prop.hasConvertToDatabaseValueSQL) return declared(this.#spec.fields[i]);
      if (kind === 'integer' || kind === 'bigint') return WHOLE;
      return kind === 'uuid' && dialect.syntax === 'postgres' ? uuid : declared(this.#spec.fields[i]);
    });
    const [only, second] = this.#codecs;
    this.exact = !second && !only.asks ? only : undefined;
    const [{ ownType, kind }] = this.quantities;
    this.plainType = second || ownType ? undefined : PLAIN_TYPES[kind];
  }

  /** The hot path: an id under which the owner may be known. */
  guessId(owner: unknown): OwnerId | undefined {
    const { class: own, primaryKeys } = this.meta;
    const key = typeof owner === 'object' && owner instanceof own ? (owner as Entity)[primaryKeys[0]] : owner;
    return typeof key === this.plainType && isOwnId(key) ? key : undefined;
  }

  keyOf(owner: unknown): OwnerKey {
    const given = this.#columnValues(owner);
    const values = given.map((value, i) => {
      const codec = this.#codecs[i];
      const cast = codec.cast(value);
      if (!codec.asks) return typeof cast === 'symbol' ? NEVER : cast;
      return cast === NEVER ? NEVER : codec.param(value);
    });
    if (values.includes(NEVER)) return NO_ROW;
    return { id: values.length === 1 && isOwnId(values[0]) ? values[0] : keyText(values), values };
  }

  /** A key's values in SQL. */
  literals(values: readonly unknown[]): Sql[] {
    return values.map((value, i) =>
      // A long number in quotes is compared as a float by MySQL, and is an error in a narrower column of PostgreSQL's.
      this.#codecs[i] === WHOLE && typeof value === 'string'
        ? new Sql(value)
        : this.quantities[i].toColumn(param(value)),
    );
  }

  /** The schema that an owner was loaded from, if its entity can be in any. */
  schemaOf(owner: unknown): string | undefined {
    if (this.meta.root.schema !== '*' || !Utils.isEntity(owner, true)) return undefined;
    return helper(unwrap(owner)).getSchema();
  }

  #columnValues(owner: unknown): unknown[] {
    const isEntity = Utils.isEntity(owner, true);
    const given = isEntity ? unwrap(owner) : owner;
    if (isEntity) this.#checkClass(metaOf(given as object), owner);
    const { primaryKeys } = this.meta;
    const parts = primaryKeys.map((name) => (given as Record<string, unknown> | undefined)?.[name]);
    const ownKey = parts.length > 1 ? parts : parts[0];
    let values: unknown[] | undefined;
    try {
      values = this.#spec.values(isEntity ? ownKey : given);
    } catch {}
    if (values) return values;
    if (isEntity) throw this.#invalid(`is a ${this.meta.className} with no primary key. Flush it first`, owner);
    throw this.#invalid(`is ${show(owner)}. ${this.#expected}`, owner);
  }

  /** A reference may have the class of a parent. */
  #checkClass(actual: EntityMetadata, owner: unknown): void {
    const { meta } = this;
    const sameFamily = actual.root.className === meta.root.className;
    const unloaded = () => !helper(unwrap(owner)).isInitialized();
    if (actual.className === meta.className) return;
    if (sameFamily && (inherits(actual, meta) || (inherits(meta, actual) && unloaded()))) return;
    throw this.#invalid(`is a ${actual.className}. ${this.#expected}`, owner);
  }

  get #expected(): string {
    const { className, primaryKeys } = this.meta;
    const key = primaryKeys.length > 1 ? `[${primaryKeys.join(', ')}]` : primaryKeys[0];
    return `Pass a ${className}, a Ref to one, or its key, ${key}`;
  }

  #invalid(predicate: string, value: unknown): TypeError {
    return typeError('INVALID_KEY', `An owner ${predicate}.`, { entity: this.meta.className, value });
  }
}
