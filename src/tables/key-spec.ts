import {
  type EntityMetadata,
  type EntityProperty,
  JsonType,
  type Platform,
  QueryHelper,
  Reference,
  ReferenceKind,
  raw,
  Utils,
} from '@mikro-orm/core';
import type { Codec } from '../base/column-types/codec.ts';
import type { KeyField } from '../base/column-types/key-field.ts';
import { runDetached } from '../base/detached.ts';
import { codedTypeError, FinderCacheError, showValue } from '../base/errors.ts';
import { flatMap, toList } from '../base/lists.ts';
import { isPlainObject } from '../base/structural-key.ts';
import { metaOf, unwrapReference } from '../mikro-orm/entity.ts';
import { isBuiltInType } from '../mikro-orm/mappings.ts';
import {
  isToOne,
  propertyOf,
  referencedProps,
  relationTargetsOf,
  scalarPropsOf,
  unknownPropertyError,
} from '../mikro-orm/metadata.ts';
import { hasColumns, keyFieldsOf } from './column-codecs.ts';
import type { NamedFinder } from './options/options.ts';
import type { IndexSpec } from './snapshot/lookup-keys.ts';

const isScalar = (value: unknown) =>
  (typeof value !== 'object' && typeof value !== 'function' && typeof value !== 'symbol') ||
  value === null ||
  value instanceof Date ||
  value instanceof Uint8Array;

const isEntityOf = ({ root }: EntityMetadata, value: unknown) =>
  Utils.isEntity(value, true) && metaOf(value as object).root.class === root.class;

const canBeKey = (prop: EntityProperty) =>
  hasColumns(prop) && prop.kind !== ReferenceKind.EMBEDDED && !(prop.getter && prop.persist === false);

const isPolymorphicKey = (prop: EntityProperty) => isToOne(prop) && !!prop.polymorphic && !prop.object;

/** An operator makes MikroORM's query a tenth slower, so `$eq` is left out where a bare value means the same. */
function equalTo(prop: EntityProperty, value: unknown): unknown {
  const simple = typeof value === 'number' || typeof value === 'string';
  return simple && prop.kind === ReferenceKind.SCALAR && !prop.customType && !prop.array ? value : { $eq: value };
}

interface KeySpecOptions {
  readonly id?: number;
  /** The properties that are compared without case. */
  readonly folding?: readonly string[];
  /** The finder's name, if the key is that of a named finder. */
  readonly name?: string | undefined;
  /** The table's named finders, to suggest in the error for an unknown property. */
  readonly finders?: readonly string[];
  /** The option that names the key, if it is no finder's. Such a key is never read from a snapshot's rows. */
  readonly option?: string | undefined;
}

/** The key of one finder. It turns the keys that callers pass into column values, and those into an SQL condition. */
export class KeySpec implements IndexSpec {
  readonly id: number;
  readonly names: readonly string[];
  readonly fields: readonly KeyField[];
  readonly compute: ((row: object) => unknown) | undefined;
  readonly subset: string | undefined;
  /** The condition of a named finder. */
  readonly where: object | undefined;
  /** The key's name in error messages. */
  readonly label: string;
  readonly #meta: EntityMetadata;
  readonly #props: readonly EntityProperty[];
  readonly #platform: Platform;
  readonly #subject: string;

  constructor(
    meta: EntityMetadata,
    platform: Platform,
    definition: NamedFinder,
    { id = 0, folding = [], name, finders = [], option }: KeySpecOptions = {},
  ) {
    this.id = id;
    this.names = 'by' in definition ? [definition.by].flat() : [];
    this.compute = 'index' in definition ? (row) => runDetached(() => definition.index(row as never)) : undefined;
    this.where = 'where' in definition ? definition.where : undefined;
    this.subset = this.where && name;
    this.#meta = meta;
    this.#platform = platform;
    this.label = name ?? this.names.join(', ');
    this.#subject = `${option ? 'The property' : 'The finder for'} '${this.label}'`;
    const namedBy = name ? `Finder '${name}'` : 'The key';
    const isUsable = (prop: EntityProperty) => canBeKey(prop) || (!!option && isPolymorphicKey(prop));
    this.#props = this.names.map((property) => {
      const prop = propertyOf(meta, property);
      if (prop && isUsable(prop)) return prop;
      const usable = [...finders, ...meta.props.filter(isUsable).map((one) => one.name)];
      throw unknownPropertyError(meta, property, option ? `Option '${option}'` : namedBy, usable);
    });
    this.fields = this.#props.flatMap((prop) => keyFieldsOf(prop, { fold: folding.includes(prop.name) }));
  }

  get columns(): string[] {
    return this.#props.flatMap((prop) => prop.fieldNames);
  }

  get isPolymorphic(): boolean {
    return this.#props.some(isPolymorphicKey);
  }

  /** Composite keys become a chain of ORs, which SQLite nests no deeper than 1 000. */
  get keysPerStatement(): number {
    return this.fields.length > 1 ? 500 : 10_000;
  }

  /** Whether `value` is an entity, or a `Ref`, of a class that the key's first property can refer to. */
  refersTo(value: unknown): boolean {
    return relationTargetsOf(this.#props[0]).some((target) => isEntityOf(target, value));
  }

  parts(key: unknown): unknown[] {
    if (this.names.length < 2) return [key];
    return this.#split(key, this.names, key);
  }

  /** The key as column values, one per field. Undefined if a part is null or missing, or its custom type refuses it. */
  toColumnValues(key: unknown): unknown[] | undefined {
    if (key === null || key === undefined) return undefined;
    if (this.compute) return [key];
    let parts = this.parts(key);
    // An entity of this class may be passed in place of its primary key.
    if (this.names.length === 1 && this.#props[0].primary && isEntityOf(this.#meta, key)) {
      parts = [(Reference.unwrapReference(key as object) as Record<string, unknown>)[this.names[0]]];
    }
    const values = flatMap(this.#props, (prop, i) => this.#columnValues(prop, parts[i], key));
    return values.includes(undefined) ? undefined : values;
  }

  /** A condition for the driver that matches any of these keys, each given as `toColumnValues` returns it. */
  conditionFor(keys: readonly (readonly unknown[])[], codecs: readonly Codec[]): object {
    const compare = (index: number, values: readonly unknown[]) => {
      const { property, column, fold } = this.fields[index];
      const prop = this.#meta.properties[property];
      const params = values.map((value) => codecs[index].toParam(value));
      const name = prop.fieldNames[column];
      if (!fold) {
        const test = params.length === 1 ? equalTo(prop, params[0]) : { $in: params };
        return { [prop.fieldNames.length > 1 ? name : property]: test };
      }
      const list = params.map(() => 'lower(?)').join(', ');
      return { [raw((alias) => `lower(${alias}.??) in (${list})`, [name, ...params])]: [] };
    };
    const firstValues = keys.map(([value]) => value);
    if (this.fields.length === 1) return compare(0, firstValues);
    return { $or: keys.map((values) => ({ $and: values.map((value, i) => compare(i, [value])) })) };
  }

  /** The key by property name, for error messages. */
  describe(key: unknown): Record<string, unknown> {
    if (this.compute || key === null || key === undefined) return { [this.label]: key };
    const parts = this.parts(key);
    return Object.fromEntries(this.names.map((name, i) => [name, parts[i]]));
  }

  /** The row that a key has found, if any. Throws if it found several. */
  singleRow(key: unknown, rows: readonly object[]): object | undefined {
    if (rows.length < 2) return rows[0];
    const message = `${rows.length} rows have the key ${showValue(this.describe(key))}. Use findAll(), or add a unique constraint.`;
    throw new FinderCacheError('DUPLICATE_KEY', message, { entity: this.#meta.className, value: key });
  }

  invalidKeyError(key: unknown, expected: string): TypeError {
    const message = `${this.#subject} got the key ${showValue(key)}. Pass ${expected}.`;
    return codedTypeError('INVALID_KEY', message, { entity: this.#meta.className, value: key });
  }

  /** Splits a composite key, given as a tuple or an object, into one value per name. */
  #split(given: unknown, names: readonly string[], key: unknown): unknown[] {
    const value = Reference.unwrapReference(given as object) as unknown;
    if (Array.isArray(value)) {
      if (value.length === names.length) return value;
    } else if (typeof value === 'object' && value !== null && names.every((name) => name in value)) {
      return names.map((name) => (value as Record<string, unknown>)[name]);
    }
    throw this.invalidKeyError(key, `[${names.join(', ')}] or { ${names.join(', ')} }`);
  }

  #columnValues(prop: EntityProperty, value: unknown, key: unknown): unknown[] {
    if (value === null || value === undefined) return [undefined];
    if (!isToOne(prop) || !prop.targetMeta) return [this.#scalar(prop, value, key)];
    return prop.polymorphic
      ? this.#polymorphicValues(prop, value, key)
      : this.#referenceValues(prop, prop.targetMeta, value, key);
  }

  /** The type and then the target's key. They are given as an entity or, as in `em.find`, as a tuple of both. */
  #polymorphicValues(prop: EntityProperty, value: unknown, key: unknown): unknown[] {
    const { discriminatorMap: classes = {}, fieldNames } = prop;
    const own = Utils.isEntity(value, true) ? metaOf(unwrapReference(value)) : undefined;
    const ownType = own && QueryHelper.findDiscriminatorValue(classes, own.class);
    if (own && ownType) return [ownType, ...this.#referenceValues(prop, own, value, key)];
    const targets = relationTargetsOf(prop);
    // With `mapToPk`, the property holds an object of MikroORM's that gives the tuple.
    const [type, ...parts] = toList((value as { toTuple?(): unknown }).toTuple?.() ?? value).flat(Infinity);
    if (typeof type !== 'string' || parts.length !== fieldNames.length - 1) {
      const [entities, types] = [targets.map(({ className }) => className), Object.keys(classes).map(showValue)];
      throw this.invalidKeyError(
        key,
        `a ${entities.join(' or a ')}, or [type, key] with the type ${types.join(' or ')}`,
      );
    }
    const target = targets.find((one) => one.class === classes[type]) ?? targets[0];
    const leaves = referencedProps(prop, target).flatMap(scalarPropsOf);
    return [type, ...leaves.flatMap((leaf, i) => this.#columnValues(leaf, parts[i], key))];
  }

  #referenceValues(prop: EntityProperty, target: EntityMetadata, value: unknown, key: unknown): unknown[] {
    const props = referencedProps(prop, target);
    const isTarget = isEntityOf(target, value);
    if (!isTarget && props.length === 1) return this.#columnValues(props[0], value, key);
    if (!isTarget && Utils.isEntity(value, true)) throw this.invalidKeyError(key, `a ${target.className} or its key`);
    const names = props.map(({ name }) => name);
    return this.#split(value, names, key).flatMap((part, i) => this.#columnValues(props[i], part, key));
  }

  #scalar(prop: EntityProperty, value: unknown, key: unknown): unknown {
    const type = prop.customType;
    if (type instanceof JsonType && isBuiltInType(type)) return value;
    // A built-in type is skipped: it would turn an object into text, and the codecs already cast as the database does.
    const converts = type && (!isBuiltInType(type) || (prop.array && Array.isArray(value)));
    if (converts) return this.#converted(prop, value, key);
    if (!isScalar(value)) throw this.#notSingle(prop, key);
    return value;
  }

  /** Converts a value with the property's custom type. Undefined if the type refuses the value. */
  #converted(prop: EntityProperty, value: unknown, key: unknown): unknown {
    const hasOperator = isPlainObject(value) && Object.keys(value).some((name) => name.startsWith('$'));
    if (hasOperator) throw this.#notSingle(prop, key);
    let converted: unknown;
    try {
      const context = { fromQuery: true, key: prop.name, mode: 'query' } as const;
      converted = prop.customType?.convertToDatabaseValue(value, this.#platform, context);
      if (/^json/.test(prop.columnTypes[0]) && typeof converted === 'string') return JSON.parse(converted);
    } catch {
      if (isPlainObject(value) || Array.isArray(value)) throw this.#notSingle(prop, key);
      return undefined;
    }
    if (!isScalar(converted)) throw this.#notSingle(prop, key);
    return converted ?? undefined;
  }

  #notSingle({ name }: EntityProperty, key: unknown): TypeError {
    return this.invalidKeyError(key, `a single value for '${name}'; a key is never a condition`);
  }
}
