// Puts a read's answer in a form that can be kept and compared: an `AnswerRow`, an `AnswerList`, or any other value as
// it is.
import { type EntityMetadata, type EntityProperty, ScalarReference, Utils } from '@mikro-orm/core';
import { copyColumnValue } from '../../base/copy.ts';
import type { RowData } from '../../base/sql-types.ts';
import { isPlainObject, primaryKeyText } from '../../base/structural-key.ts';
import { type EntityInstance, metaOf, unwrapReference } from '../../mikro-orm/entity.ts';
import { isToMany, isToOne, propertyOf } from '../../mikro-orm/metadata.ts';
import { hasColumns } from '../../tables/column-codecs.ts';

/** One row of an answer. */
export class AnswerRow {
  readonly meta: EntityMetadata;
  /** The values by property. A relation that was read with the row is an `AnswerRow` or an `AnswerList`. */
  readonly values: RowData;

  constructor(meta: EntityMetadata, values: RowData) {
    this.meta = meta;
    this.values = values;
  }

  /** The row's primary key, as a condition. */
  get key(): RowData {
    const part = (value: unknown) => (value instanceof AnswerRow ? value.key : value);
    return Object.fromEntries(this.meta.primaryKeys.map((name) => [name, part(this.values[name])]));
  }

  get id(): string {
    return primaryKeyText(this.key);
  }
}

/** Rows in the order that the read gave them, or one such list for each of several keys. */
export class AnswerList {
  readonly items: readonly unknown[];

  constructor(items: readonly unknown[]) {
    this.items = items;
  }
}

/**
 * The rows of one statement. A join or a view can repeat a primary key, and MikroORM then makes one entity from the
 * first such row. So `items` has each key once, while `rows` has every row.
 */
export class EntityList extends AnswerList {
  readonly rows: readonly AnswerRow[];

  constructor(rows: readonly AnswerRow[]) {
    const seen = new Set<string>();
    super(rows.filter(({ meta, id }) => meta.primaryKeys.length === 0 || seen.size < seen.add(id).size));
    this.rows = rows;
  }
}

function valueFromDriver(prop: EntityProperty | undefined, value: unknown): unknown {
  if (!prop || value === null) return copyColumnValue(value);
  if (isToMany(prop) && Array.isArray(value)) return new AnswerList(value.map((item) => valueFromDriver(prop, item)));
  if (prop.targetMeta && (isToOne(prop) || isToMany(prop)) && isPlainObject(value))
    return answerFromDriverRow(prop.targetMeta, value);
  // Outside PostgreSQL, a joined boolean stays a number until hydration converts it.
  return prop.runtimeType === 'boolean' && !prop.customType ? !!value : copyColumnValue(value);
}

/** Copies a row as the driver gives it. The copy is needed, as MikroORM changes the rows that it hydrates. */
export function answerFromDriverRow(meta: EntityMetadata, data: RowData): AnswerRow {
  const values: RowData = {};
  for (const name in data) {
    const prop = propertyOf(meta, name) ?? propertyOf(meta.root, name);
    // The driver leaves the aliased columns of an empty join in the owner's row, where hydration ignores them.
    if (data[name] !== undefined && (prop || !name.includes('__'))) values[name] = valueFromDriver(prop, data[name]);
  }
  return new AnswerRow(meta, values);
}

/** Values that getters and hooks add to a row may differ between two reads, so they are not compared. */
function isFromDatabase(prop: EntityProperty): boolean {
  if (prop.embedded || isToMany(prop)) return false;
  return !!prop.targetMeta || (hasColumns(prop) && (!!prop.formula || prop.persist !== false));
}

/** Takes the values that came from the database out of a row that a finder returned. */
export function answerFromSharedRow(row: object): AnswerRow {
  const meta = metaOf(row);
  const held = (prop: EntityProperty) => {
    const value = (row as EntityInstance)[prop.name];
    if (value instanceof ScalarReference) return value.isInitialized() ? value.unwrap() : undefined;
    return isToOne(prop) && Utils.isEntity(value, true) ? answerFromSharedRow(unwrapReference(value)) : value;
  };
  return new AnswerRow(
    meta,
    Object.fromEntries(meta.props.filter(isFromDatabase).map((prop) => [prop.name, held(prop)])),
  );
}

/** The answer as plain objects and arrays, for a mismatch event. */
export function answerToPlain(answer: unknown): unknown {
  if (answer instanceof AnswerList) return answer.items.map(answerToPlain);
  if (!(answer instanceof AnswerRow)) return answer;
  return Object.fromEntries(Object.entries(answer.values).map(([name, value]) => [name, answerToPlain(value)]));
}

/** Counts the rows of an answer, at any depth. */
export function countAnswerRows(answer: unknown): number {
  const sum = (parts: readonly unknown[]) => parts.reduce((total: number, part) => total + countAnswerRows(part), 0);
  if (answer instanceof AnswerRow) return 1 + sum(Object.values(answer.values));
  return answer instanceof AnswerList ? sum(answer.items) : 0;
}
