import { type EntityMetadata, type EntityProperty, JsonType, ReferenceKind, Utils } from '@mikro-orm/core';
import { showValue } from '../base/errors.ts';
import { getOrInsert } from '../base/maps.ts';
import { isPlainObject, structuralKey } from '../base/structural-key.ts';
import { isToMany, isToOne, needsJoin, relationTargetsOf } from '../mikro-orm/metadata.ts';
import { isQueryBuilder, isRawFragment, registeredFragment } from '../mikro-orm/raw-fragments.ts';
import type { ErrorSubject } from './definition.ts';
import { isStoredProperty, propertiesOf, propertyNamed, unknownPathPartError } from './path.ts';

/** `Utils.isOperator` alone would also accept the names that every object inherits, such as 'toString'. */
const isOperator = (key: string | symbol) => typeof key === 'string' && key[0] === '$' && Utils.isOperator(key);

/** Walks a condition or an order. It throws for an unknown property or operator, and collects what is read. */
export class ConditionScanner {
  /** The properties that are named, by their entity. */
  readonly props = new Map<EntityMetadata, Set<EntityProperty>>();
  /** The entities that are read through a join. */
  readonly joins = new Set<EntityMetadata>();
  /** Whether a query builder was found. The tables that it reads are unknown. */
  hasSubquery = false;
  readonly #subject: ErrorSubject;

  constructor(subject: ErrorSubject) {
    this.#subject = subject;
  }

  /** `others` are further valid names, such as those of measures. They are used only as suggestions in errors. */
  scan(meta: EntityMetadata, node: unknown, embedded?: EntityProperty, others?: readonly string[]): this {
    if (Array.isArray(node)) for (const item of node) this.scan(meta, item, embedded, others);
    else if (!isPlainObject(node)) this.#scanValue(node);
    else for (const key of Reflect.ownKeys(node)) this.#scanEntry(meta, node, key, embedded, others);
    return this;
  }

  #scanEntry(
    meta: EntityMetadata,
    node: object,
    key: string | symbol,
    embedded?: EntityProperty,
    others?: readonly string[],
  ): void {
    const value = Reflect.get(node, key);
    if (registeredFragment(node, key)) this.#scanValue(value);
    else if (isOperator(key)) this.scan(meta, value, embedded, others);
    else
      for (const name of Utils.splitPrimaryKeys(String(key)))
        this.#scanProperty(meta, this.#findProperty(meta, name, embedded, others), value);
  }

  #findProperty(
    meta: EntityMetadata,
    key: string,
    embedded?: EntityProperty,
    others?: readonly string[],
  ): EntityProperty {
    const properties = propertiesOf(meta, embedded);
    const [name, ...below] = key.split('.');
    // MikroORM also accepts the name of a column, and a property of a subclass.
    const prop =
      propertyNamed(properties, name) ??
      (embedded ? undefined : meta.root.props.find((one) => one.name === name || one.fieldNames?.includes(name)));
    const fits = below.length === 0 || prop?.kind === ReferenceKind.EMBEDDED;
    if (!prop || !isStoredProperty(prop) || !fits) throw unknownPathPartError(this.#subject, key, properties, others);
    return below.length > 0 ? this.#findProperty(meta, below.join('.'), prop) : prop;
  }

  #scanProperty(meta: EntityMetadata, prop: EntityProperty, value: unknown): void {
    getOrInsert(this.props, meta, () => new Set()).add(prop);
    if (isToOne(prop) || isToMany(prop)) {
      const [target] = relationTargetsOf(prop);
      if (needsJoin(prop, value)) this.joins.add(target);
      this.scan(target, value);
    } else if (prop.kind === ReferenceKind.EMBEDDED) this.scan(meta, value, prop);
    else if (prop.customType instanceof JsonType) this.#scanValue(value);
    else this.#checkComparison(prop, value);
  }

  #checkComparison(prop: EntityProperty, value: unknown): void {
    const keys = isPlainObject(value) ? Object.keys(value) : [];
    // A key without '$' is allowed for a custom type, whose value may be a plain object.
    const wrong = keys.find((key) => (key[0] === '$' ? !isOperator(key) && key !== '$flags' : !prop.customType));
    this.#scanValue(value);
    if (wrong === undefined) return;
    const predicate = `has ${showValue(wrong)} under '${prop.name}', which is no operator. Use one such as $eq or $in.`;
    throw this.#subject.error('INVALID_OPTION', predicate, wrong);
  }

  #scanValue(value: unknown): void {
    if (Array.isArray(value) || isPlainObject(value)) for (const item of Object.values(value)) this.#scanValue(item);
    else if (typeof value === 'object' && value !== null && !isRawFragment(value)) {
      this.hasSubquery ||= isQueryBuilder(value);
    }
  }
}

/** The `where` of a measure, checked against the entity whose rows it selects. */
export class MeasureCondition {
  readonly meta: EntityMetadata;
  readonly where: object;
  readonly scanned: ConditionScanner;
  /** Equal only for equal conditions, so that measures with the same condition can share its SQL. */
  readonly id: unknown;

  constructor(meta: EntityMetadata, where: object, subject: ErrorSubject) {
    this.meta = meta;
    this.where = where;
    this.scanned = new ConditionScanner(subject).scan(meta, where);
    const key = structuralKey(where);
    this.id = typeof key === 'string' ? key : where;
  }

  /** Whether the condition names one of these properties of its own entity. */
  namesAnyOf(names: readonly string[]): boolean {
    return [...(this.scanned.props.get(this.meta) ?? [])].some(({ name }) => names.includes(name));
  }
}
