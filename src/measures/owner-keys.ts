import { type EntityMetadata, helper, type Platform, Utils } from '@mikro-orm/core';
import { type Codec, NO_MATCH } from '../base/column-types/codec.ts';
import { integerCodec } from '../base/column-types/number-codecs.ts';
import { uuidCodec } from '../base/column-types/text-codecs.ts';
import { codedTypeError, showValue } from '../base/errors.ts';
import { SqlFragment, sqlParam } from '../base/sql-fragment.ts';
import { primaryKeyText } from '../base/structural-key.ts';
import type { ValueKind } from '../database/dialects/aggregate-sql.ts';
import { dialectOf } from '../mikro-orm/create-sql-client.ts';
import { type EntityInstance, metaOf, unwrapReference } from '../mikro-orm/entity.ts';
import { isToOne } from '../mikro-orm/metadata.ts';
import { ColumnCodecs } from '../tables/column-codecs.ts';
import { KeySpec } from '../tables/key-spec.ts';
import { primaryKeyTypes } from './measure.ts';
import type { ScalarType } from './scalar-type.ts';

export type OwnerId = string | number;

/** An owner's primary key. */
export interface OwnerKey {
  /** Equal only for one owner. Two spellings that only the database can tell for one have two. */
  readonly id: OwnerId;
  /** One for each column. Undefined if no row can have this key. */
  readonly values: readonly unknown[] | undefined;
}

export const distinctOwnerKeys = (keys: readonly OwnerKey[]) => [...new Map(keys.map((key) => [key.id, key])).values()];

/** Every other id starts with a bracket. */
const isOwnId = (value: unknown): value is OwnerId =>
  typeof value === 'number' || (typeof value === 'string' && value[0] !== '[');

const NO_ROW: OwnerKey = { id: '[]', values: undefined };
/** Wide enough for any integer column, signed or not, whatever the mapping declares. */
const ANY_INTEGER = integerCodec(65);

const PLAIN_TYPES: Partial<Record<ValueKind, 'number' | 'string'>> = {
  integer: 'number',
  bigint: 'number',
  text: 'string',
  uuid: 'string',
};

/** A primary key as MikroORM takes it, from its columns' values in turn: a value, or a tuple. */
export function primaryKeyFrom(meta: EntityMetadata, values: Iterator<unknown>): unknown {
  const parts = meta
    .getPrimaryProps()
    .map((prop) => (isToOne(prop) ? primaryKeyFrom(prop.targetMeta as EntityMetadata, values) : values.next().value));
  return parts.length === 1 ? parts[0] : parts;
}

const inherits = (meta: EntityMetadata, other: EntityMetadata) => meta.class.prototype instanceof other.class;

/** The keys of one entity's rows, however a caller gives them. */
export class OwnerKeys {
  readonly meta: EntityMetadata;
  readonly keyTypes: readonly ScalarType[];
  /** Set if the key is one column whose equal values can be told here. */
  readonly exactCodec: Codec | undefined;
  /** The type in which a key is its own id, if there is one. */
  readonly plainType: 'number' | 'string' | undefined;
  readonly #spec: KeySpec;
  readonly #codecs: readonly Codec[];

  constructor(meta: EntityMetadata, platform: Platform) {
    const dialect = dialectOf(platform);
    const declared = new ColumnCodecs(meta, dialect).codecs();
    this.meta = meta;
    this.keyTypes = primaryKeyTypes(meta, platform);
    this.#spec = new KeySpec(meta, platform, { by: meta.primaryKeys });
    this.#codecs = this.keyTypes.map(({ kind, prop }, i) => {
      if (prop.hasConvertToDatabaseValueSQL) return declared(this.#spec.fields[i]);
      if (kind === 'integer' || kind === 'bigint') return ANY_INTEGER;
      return kind === 'uuid' && dialect.syntax === 'postgres' ? uuidCodec : declared(this.#spec.fields[i]);
    });
    const [only, second] = this.#codecs;
    this.exactCodec = !second && !only.defersToDatabase ? only : undefined;
    const [{ userType: ownType, kind }] = this.keyTypes;
    this.plainType = second || ownType ? undefined : PLAIN_TYPES[kind];
  }

  /** The hot path: an id under which the owner may be known. */
  guessId(owner: unknown): OwnerId | undefined {
    const { class: own, primaryKeys } = this.meta;
    const key = typeof owner === 'object' && owner instanceof own ? (owner as EntityInstance)[primaryKeys[0]] : owner;
    return typeof key === this.plainType && isOwnId(key) ? key : undefined;
  }

  keyOf(owner: unknown): OwnerKey {
    const given = this.#columnValues(owner);
    const values = given.map((value, i) => {
      const codec = this.#codecs[i];
      const cast = codec.cast(value);
      if (!codec.defersToDatabase) return typeof cast === 'symbol' ? NO_MATCH : cast;
      return cast === NO_MATCH ? NO_MATCH : codec.toParam(value);
    });
    if (values.includes(NO_MATCH)) return NO_ROW;
    return { id: values.length === 1 && isOwnId(values[0]) ? values[0] : primaryKeyText(values), values };
  }

  /** A key's values in SQL. */
  literals(values: readonly unknown[]): SqlFragment[] {
    return values.map((value, i) =>
      // A long number in quotes is compared as a float by MySQL, and is an error in a narrower column of PostgreSQL's.
      this.#codecs[i] === ANY_INTEGER && typeof value === 'string'
        ? new SqlFragment(value)
        : this.keyTypes[i].toColumn(sqlParam(value)),
    );
  }

  /** The schema that an owner was loaded from, if its entity can be in any. */
  schemaOf(owner: unknown): string | undefined {
    if (this.meta.root.schema !== '*' || !Utils.isEntity(owner, true)) return undefined;
    return helper(unwrapReference(owner)).getSchema();
  }

  #columnValues(owner: unknown): unknown[] {
    const isEntity = Utils.isEntity(owner, true);
    const given = isEntity ? unwrapReference(owner) : owner;
    if (isEntity) this.#checkClass(metaOf(given as object), owner);
    const { primaryKeys } = this.meta;
    const parts = primaryKeys.map((name) => (given as Record<string, unknown> | undefined)?.[name]);
    const ownKey = parts.length > 1 ? parts : parts[0];
    let values: unknown[] | undefined;
    try {
      values = this.#spec.toColumnValues(isEntity ? ownKey : given);
    } catch {}
    if (values) return values;
    if (isEntity) throw this.#invalid(`is a ${this.meta.className} with no primary key. Flush it first`, owner);
    throw this.#invalid(`is ${showValue(owner)}. ${this.#expected}`, owner);
  }

  /** A reference may have the class of a parent. */
  #checkClass(actual: EntityMetadata, owner: unknown): void {
    const { meta } = this;
    const sameFamily = actual.root.className === meta.root.className;
    const unloaded = () => !helper(unwrapReference(owner)).isInitialized();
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
    return codedTypeError('INVALID_KEY', `An owner ${predicate}.`, { entity: this.meta.className, value });
  }
}
