import { BigIntType, type EntityProperty, JsonType, type Platform, type Type } from '@mikro-orm/core';
import { copyColumnValue } from '../base/copy.ts';
import { joinSql, SqlFragment, sqlParam, verbatimSql } from '../base/sql-fragment.ts';
import {
  AGGREGATE_DIALECTS,
  type AggregateDialect,
  isNumericKind,
  type ValueKind,
} from '../database/dialects/aggregate-sql.ts';
import { dialectOf } from '../mikro-orm/create-sql-client.ts';
import { isBuiltInType } from '../mikro-orm/mappings.ts';
import { isNumberText } from './decimal.ts';

const KINDS: readonly (readonly [RegExp, ValueKind])[] = [
  [/\[\]|^json/, 'other'],
  [/^(?:bigint|int8|bigserial)\b/, 'bigint'],
  [/^(?:(?:tiny|small|medium)?int(?:eger|[24])?|(?:small)?serial)\b/, 'integer'],
  [/^(?:numeric|decimal)\b/, 'decimal'],
  [/^(?:double|float|real)/, 'float'],
  [/^bool/, 'boolean'],
  [/^(?:timestamp|datetime)/, 'timestamp'],
  [/^date\b/, 'date'],
  [/^uuid$/, 'uuid'],
];
/** The column types that are four-byte floats, in each database. */
const SINGLE_PRECISION = { postgres: /^(?:real|float4)$/, mysql: /^float/, sqlite: /(?!)/ };

function kindOf({ columnTypes, customType, runtimeType, array }: EntityProperty, platform: Platform): ValueKind {
  const type = (columnTypes?.[0] ?? '').toLowerCase();
  if (array || customType instanceof JsonType) return 'other';
  if (runtimeType === 'boolean') return 'boolean';
  if (customType instanceof BigIntType) return 'bigint';
  if (SINGLE_PRECISION[dialectOf(platform).syntax].test(type)) return 'single';
  return KINDS.find(([pattern]) => pattern.test(type))?.[1] ?? 'text';
}

export const aggregationOf = (platform: Platform): AggregateDialect => AGGREGATE_DIALECTS[dialectOf(platform).syntax];

/** Gives the time zone in which MikroORM writes to columns that have none. Undefined means the process's local zone. */
export function storageZoneOf(platform: Platform): string | undefined {
  const zone = platform.getTimezone();
  return zone === 'local' ? undefined : zone || undefined;
}

/** Writes a number as SQL, if it is one. In quotes, SQLite would take it for text and MySQL for a float. */
export function numberLiteral(value: unknown): SqlFragment | undefined {
  const text = ['number', 'bigint', 'string'].includes(typeof value) ? String(value).trim() : '';
  return isNumberText(text) ? new SqlFragment(`(${text})`) : undefined;
}

const PLACEHOLDER = 'fc_subject';

/** Wraps a value in a custom type's conversion SQL. The type works on text, so it is given a placeholder. */
const wrapInTypeSql = (value: SqlFragment, convert: (key: string) => string) =>
  convert(PLACEHOLDER)
    .split(PLACEHOLDER)
    .map(verbatimSql)
    .reduce((before, after) => joinSql([before, value, after], ''));

/**
 * Converts the values of one scalar property between SQL and JavaScript, as MikroORM would for an entity. Measures need
 * that done here, as their statements pass MikroORM's hydration by.
 */
export class ScalarType {
  readonly prop: EntityProperty;
  readonly kind: ValueKind;
  /** The declared number of decimal places. */
  readonly scale: number;
  /** The property's custom type, unless it is one of MikroORM's. It may give a different value on each call. */
  readonly userType: Type<unknown, unknown> | undefined;
  readonly #platform: Platform;
  readonly #dialect: AggregateDialect;

  constructor(prop: EntityProperty, platform: Platform) {
    this.prop = prop;
    this.kind = kindOf(prop, platform);
    const declared = /,\s*(\d+)\s*\)/.exec(prop.columnTypes?.[0] ?? '')?.[1] ?? prop.scale ?? 0;
    this.scale = this.kind === 'decimal' ? Number(declared) : 0;
    this.userType = prop.customType && !isBuiltInType(prop.customType) ? (prop.customType as never) : undefined;
    this.#platform = platform;
    this.#dialect = aggregationOf(platform);
  }

  get isSummable(): boolean {
    return isNumericKind(this.kind) && this.prop.runtimeType !== 'Date';
  }

  /** Gives the column in the form in which SQL adds and compares it correctly. */
  comparableSql(column: SqlFragment): SqlFragment {
    if (this.prop.fieldNameRaw) return this.#dialect.fromJson(column, this.kind, this.scale);
    return this.#dialect.comparable(column, this.kind, storageZoneOf(this.#platform) === undefined);
  }

  /** Wraps a value in the custom type's `convertToJSValueSQL`, if it has that. */
  convertedSql(value: SqlFragment): SqlFragment {
    const type = this.prop.hasConvertToJSValueSQL ? this.userType : undefined;
    return type ? wrapInTypeSql(value, (key) => type.convertToJSValueSQL?.(key, this.#platform) as string) : value;
  }

  /** Gives the expression to select, so that the driver's result can be passed to `read`. */
  selectSql(value: SqlFragment): SqlFragment {
    return this.#dialect.unrounded(this.convertedSql(value), this.kind);
  }

  /** Like `read`, for the text of a number that was computed in JavaScript. */
  readNumber(text: string): unknown {
    return this.read(this.kind === 'bigint' || this.kind === 'decimal' ? text : Number(text));
  }

  /** Converts a result from the driver to the value that an entity's property would have. */
  read(raw: unknown): unknown {
    if (raw === null || raw === undefined) return null;
    const { customType, runtimeType } = this.prop;
    let value = copyColumnValue(raw);
    if (runtimeType === 'boolean') value = !!value;
    else if (runtimeType === 'Date' && !isNumericKind(this.kind)) value = this.#readDate(value);
    else if (!customType && runtimeType === 'number' && isNumericKind(this.kind)) value = Number(value);
    return customType ? customType.convertToJSValue(value, this.#platform) : value;
  }

  /** Writes a user's value as SQL to compare the column with. Undefined if it does not suit the column's kind. */
  literal(given: unknown): SqlFragment | undefined {
    const context = { fromQuery: true, key: this.prop.name, mode: 'query' } as const;
    const value = this.userType ? this.userType.convertToDatabaseValue(given, this.#platform, context) : given;
    const literal = this.#plainLiteral(value);
    return literal && this.toColumn(literal);
  }

  /** Wraps a value in the custom type's `convertToDatabaseValueSQL`, if it has that. */
  toColumn(value: SqlFragment): SqlFragment {
    const type = this.prop.hasConvertToDatabaseValueSQL ? this.userType : undefined;
    return type
      ? wrapInTypeSql(value, (key) => type.convertToDatabaseValueSQL?.(key, this.#platform) as string)
      : value;
  }

  #plainLiteral(value: unknown): SqlFragment | undefined {
    // Inside JSON, a time is stored as JavaScript prints it.
    const printed =
      typeof value === 'string' && !this.prop.fieldNameRaw && this.#dialect.printedParam?.(value, this.kind);
    if (printed) return printed;
    if (isNumericKind(this.kind)) return numberLiteral(value);
    if (this.kind === 'boolean')
      return /^(?:true|false)$/.test(String(value)) ? new SqlFragment(String(value)) : undefined;
    if (this.kind === 'timestamp') return this.#timestampLiteral(value);
    if (typeof value !== 'object') return sqlParam(String(value));
    return value instanceof Date || value instanceof Uint8Array ? sqlParam(value) : undefined;
  }

  #timestampLiteral(value: unknown): SqlFragment | undefined {
    const date = value instanceof Date || typeof value === 'string' ? new Date(value) : undefined;
    if (!date || Number.isNaN(date.getTime())) return undefined;
    return this.prop.fieldNameRaw ? sqlParam(date.toISOString()) : this.#dialect.dateParam(date);
  }

  /** As in MikroORM, what the platform cannot parse goes to the custom type, or else becomes an invalid Date. */
  #readDate(value: unknown): unknown {
    if (value instanceof Date) return value;
    const text = String(value);
    const zoned = text.includes('+') || text.lastIndexOf('-') > 10 || text.endsWith('Z');
    const zone = zoned ? '' : (storageZoneOf(this.#platform) ?? '');
    const parsed = this.#platform.parseDate(typeof value === 'string' ? value + zone : Number(value));
    return this.prop.customType ? parsed : new Date(parsed);
  }
}
