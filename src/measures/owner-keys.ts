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

/** An owner's primary key, converted for SQL. */
export interface OwnerKey {
  /**
   * A key for a Map. Two owners never share an id, but one owner has two if only the database knows that two spellings
   * of its key are equal.
   */
  readonly id: OwnerId;
  /** The value of each key column. Undefined if no row can have this key. */
  readonly values: readonly unknown[] | undefined;
}

export const distinctOwnerKeys = (keys: readonly OwnerKey[]) => [...new Map(keys.map((key) => [key.id, key])).values()];

/** Whether a key's value can be its own id. All other ids start with '[', so a string that does so cannot. */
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

/** Builds a primary key as MikroORM takes it, a value or a tuple, from the values of its columns in order. */
export function primaryKeyFrom(meta: EntityMetadata, values: Iterator<unknown>): unknown {
  const parts = meta
    .getPrimaryProps()
    .map((prop) => (isToOne(prop) ? primaryKeyFrom(prop.targetMeta as EntityMetadata, values) : values.next().value));
  return parts.length === 1 ? parts[0] : parts;
}

const inherits = (meta: EntityMetadata, other: EntityMetadata) => meta.class.prototype instanceof other.class;

/** Turns an owner (an entity, a `Ref`, a shared row or a primary key) into an `OwnerKey`, and writes keys as SQL. */
export class OwnerKeys {
  readonly meta: EntityMetadata;
  readonly keyTypes: readonly ScalarType[];
  /** Set if the key is one column that can be compared in memory, to match result rows to their owners. */
  readonly exactCodec: Codec | undefined;
  /** The JavaScript type in which a key is its own id. Undefined for a composite key, a custom type and the like. */
  readonly plainType: 'number' | 'string' | undefined;
  readonly keysPerStatement: number;
  readonly #spec: KeySpec;
  readonly #codecs: readonly Codec[];

  constructor(meta: EntityMetadata, platform: Platform) {
    const dialect = dialectOf(platform);
    const declared = new ColumnCodecs(meta, dialect).codecs();
    this.meta = meta;
    this.keyTypes = primaryKeyTypes(meta, platform);
    this.#spec = new KeySpec(meta, platform, { by: meta.primaryKeys });
    this.keysPerStatement = this.#spec.keysPerStatement;
    this.#codecs = this.keyTypes.map(({ kind, prop }, i) => {
      if (prop.hasConvertToDatabaseValueSQL) return declared(this.#spec.fields[i]);
      if (kind === 'integer' || kind === 'bigint') return ANY_INTEGER;
      return kind === 'uuid' && dialect.syntax === 'postgres' ? uuidCodec : declared(this.#spec.fields[i]);
    });
    const [only, second] = this.#codecs;
    this.exactCodec = !second && !only.defersToDatabase ? only : undefined;
    const [{ userType, kind }] = this.keyTypes;
    this.plainType = second || userType ? undefined : PLAIN_TYPES[kind];
  }

  /** The hot path: guesses the owner's id without converting or checking its key. A wrong guess is a cache miss. */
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

  /** Writes the values of one key as SQL. */
  literals(values: readonly unknown[]): SqlFragment[] {
    return values.map((value, i) =>
      // A big integer is written without quotes. In quotes, MySQL compares it as a float, and PostgreSQL raises an
      // error if the column is too narrow for it.
      this.#codecs[i] === ANY_INTEGER && typeof value === 'string'
        ? new SqlFragment(value)
        : this.keyTypes[i].toColumn(sqlParam(value)),
    );
  }

  /** Gives the schema that an owner was loaded from, if its entity has a wildcard schema. */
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
    if (isEntity)
      throw this.#invalidOwnerError(`is a ${this.meta.className} with no primary key. Flush it first`, owner);
    throw this.#invalidOwnerError(`is ${showValue(owner)}. ${this.#expected}`, owner);
  }

  /** Throws unless the owner is of this entity or a subclass. An unloaded reference may have a parent's class. */
  #checkClass(actual: EntityMetadata, owner: unknown): void {
    const { meta } = this;
    const sameFamily = actual.root.className === meta.root.className;
    const unloaded = () => !helper(unwrapReference(owner)).isInitialized();
    if (actual.className === meta.className) return;
    if (sameFamily && (inherits(actual, meta) || (inherits(meta, actual) && unloaded()))) return;
    throw this.#invalidOwnerError(`is a ${actual.className}. ${this.#expected}`, owner);
  }

  get #expected(): string {
    const { className, primaryKeys } = this.meta;
    const key = primaryKeys.length > 1 ? `[${primaryKeys.join(', ')}]` : primaryKeys[0];
    return `Pass a ${className}, a Ref to one, or its key, ${key}`;
  }

  #invalidOwnerError(predicate: string, value: unknown): TypeError {
    return codedTypeError('INVALID_KEY', `An owner ${predicate}.`, { entity: this.meta.className, value });
  }
}
