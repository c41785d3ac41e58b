// Checks the tests that a condition makes of a measure or a group, such as `{ $gt: 10 }`, and turns them into SQL.
import { type EntityManager, Utils } from '@mikro-orm/core';
import { showValue } from '../base/errors.ts';
import { isObject } from '../base/option-rules.ts';
import { joinSql, type SqlFragment, sql, sqlParam, tupleSql } from '../base/sql-fragment.ts';
import { isPlainObject } from '../base/structural-key.ts';
import { notNullTests } from '../database/dialects/aggregate-sql.ts';
import { copyCondition } from '../mikro-orm/raw-fragments.ts';
import type { ErrorSubject } from './definition.ts';
import type { Measure } from './measure.ts';
import { numberLiteral } from './scalar-type.ts';
import type { MeasureSql } from './source.ts';

/** Each operator's SQL, and the signs of `value - operand` for which it holds. */
const SIGNS = new Map<string, readonly [SqlFragment, number[]]>([
  ['$eq', [sql`=`, [0]]],
  ['$ne', [sql`<>`, [-1, 1]]],
  ['$gt', [sql`>`, [1]]],
  ['$gte', [sql`>=`, [0, 1]]],
  ['$lt', [sql`<`, [-1]]],
  ['$lte', [sql`<=`, [-1, 0]]],
]);
const OPERATORS = [...SIGNS.keys(), '$in', '$nin', '$exists', '$not'];
export const LOGICAL_OPERATORS = ['$and', '$or', '$not'];

/** A measure or a group, as a condition sees it. */
export interface Comparable {
  readonly subject: ErrorSubject;
  /** How many columns a value has. Only a composite key has more than one. */
  readonly width: number;
  /** Writes a user's value as SQL. Undefined if it is of the wrong type. */
  literal(value: unknown): SqlFragment | undefined;
}

/** One test of a value. Its operands have been checked, though the value's own SQL is known only later. */
export interface Comparison<Target> {
  readonly target: Target;
  /** The test holds if the sign of the value's difference from some operand is one of these. */
  readonly signs: readonly number[];
  /** The user's values. There are none in a test for null. */
  readonly operands: readonly unknown[];
  write(columns: readonly SqlFragment[]): SqlFragment;
}

/** `$not` has one part. */
export type Condition<Target> =
  Comparison<Target> | { readonly logic: string; readonly parts: readonly Condition<Target>[] };

function literalFor({ fn, resultType }: Measure, value: unknown): SqlFragment | undefined {
  if (fn === 'count' || fn === 'avg') return numberLiteral(value);
  if (resultType) return resultType.literal(value);
  return typeof value !== 'object' || value instanceof Date ? sqlParam(value) : undefined;
}

/** Writes a value as SQL of the target's type, or throws. `role` says in the error what the value was given for. */
function requireLiteral(target: Comparable, value: unknown, role = 'is compared with'): SqlFragment {
  const written = value === null || value === undefined ? undefined : target.literal(value);
  if (written) return written;
  throw target.subject.error('INVALID_ARGUMENT', `${role} ${showValue(value)}. Give a value of its own type.`, value);
}

/** A measure that SQL searches or sorts by. The constructor throws if SQL cannot. */
export class ComparableMeasure implements Comparable {
  readonly subject: ErrorSubject;
  readonly width = 1;
  readonly measure: Measure;
  readonly #default: SqlFragment | undefined;

  constructor(measure: Measure) {
    const { subject, derivation, default: fallback } = measure;
    if (derivation) {
      const from = derivation.from.map((one) => one.name).join(', ');
      const predicate = `is computed when it is read, so SQL cannot search or sort by it. Use ${from}.`;
      throw subject.error('UNSUPPORTED', predicate, measure.name);
    }
    this.subject = subject;
    this.measure = measure;
    if (fallback === undefined) return;
    this.#default =
      fallback === null ? sql`null` : requireLiteral(this, fallback, 'is searched or sorted by, and has the default');
  }

  literal(value: unknown): SqlFragment | undefined {
    return literalFor(this.measure, value);
  }

  /** Writes the value to compare and sort by, with the measure's default applied. */
  valueSql({ value, present }: MeasureSql): SqlFragment {
    return this.#default ? sql`(case when ${present} then ${value} else ${this.#default} end)` : value;
  }
}

/** Copies a condition, without its undefined values if the ORM is set to ignore them. */
export function prepareCondition(em: EntityManager, given: unknown): unknown {
  const condition = copyCondition(given);
  if (em.config.get('ignoreUndefinedInQuery') && isObject(condition)) Utils.dropUndefinedProperties(condition);
  return condition;
}

export function checkLogicalOperand(subject: ErrorSubject, operator: string, operand: unknown): void {
  if (Array.isArray(operand) === (operator !== '$not')) return;
  const predicate = `has ${showValue(operand)} under ${operator}. Give $and and $or an array, and $not one condition.`;
  throw subject.error('INVALID_ARGUMENT', predicate, operand);
}

const not = <Target>(part: Condition<Target>): Condition<Target> => ({ logic: '$not', parts: [part] });
const allPresent = (columns: readonly SqlFragment[]) => joinSql(notNullTests(columns), ' and ');

const testWriter = (predicate: SqlFragment) => (columns: readonly SqlFragment[]) => {
  const test = sql`${tupleSql(columns)} ${predicate}`;
  // A composite key with a null part is read as null, so it must compare as null does.
  return columns.length > 1 ? sql`case when ${allPresent(columns)} then ${test} end` : test;
};

function parseList<Target extends Comparable>(target: Target, operands: readonly unknown[]): Condition<Target> {
  if (operands.length === 0) return { logic: '$or', parts: [] };
  const nothing = tupleSql(Array(target.width).fill(sql`null`));
  const list = joinSql(operands.map((one) => (one === null ? nothing : requireLiteral(target, one))));
  return { target, signs: [0], operands, write: testWriter(sql`in (${list})`) };
}

function parseOperator<Target extends Comparable>(
  target: Target,
  operator: string,
  operand: unknown,
): Condition<Target> {
  if (operator === '$exists') return parseOperator(target, operand && operand !== 'false' ? '$ne' : '$eq', null);
  if (operand === null && operator === '$ne') return not(parseOperator(target, '$eq', null));
  if (operand === null && operator === '$eq')
    return { target, signs: [], operands: [], write: (columns) => sql`not (${allPresent(columns)})` };
  if (operator === '$not') return not(parseComparison(target, operand));
  if (operator === '$nin' && Array.isArray(operand)) return not(parseOperator(target, '$in', operand));
  if (operator === '$in' && Array.isArray(operand)) return parseList(target, operand);
  const [sign, signs = []] = SIGNS.get(operator) ?? [];
  if (sign)
    return { target, signs, operands: [operand], write: testWriter(sql`${sign} ${requireLiteral(target, operand)}`) };
  const predicate = `is compared by ${showValue({ [operator]: operand })}. Use one of ${OPERATORS.join(', ')}; $in and $nin take an array.`;
  throw target.subject.error('INVALID_ARGUMENT', predicate, operator);
}

/** Checks what a condition gives for one name: a value, a list of values, or an object of operators. */
export function parseComparison<Target extends Comparable>(target: Target, given: unknown): Condition<Target> {
  const hasOperators = isPlainObject(given) && Object.keys(given).every((key) => key[0] === '$');
  // An array can also be the tuple of one composite key.
  const isList = Array.isArray(given) && (target.width === 1 || given.length === 0 || !target.literal(given));
  const operators = hasOperators ? given : { [isList ? '$in' : '$eq']: given ?? null };
  return { logic: '$and', parts: Object.entries(operators).map((entry) => parseOperator(target, ...entry)) };
}

/** Writes a condition in parentheses. `columnsOf` gives the SQL of what it compares. */
export function conditionSql<Target>(
  condition: Condition<Target>,
  columnsOf: (target: Target) => readonly SqlFragment[],
): SqlFragment {
  if ('target' in condition) return sql`(${condition.write(columnsOf(condition.target))})`;
  const { logic } = condition;
  const parts = condition.parts.map((part) => conditionSql(part, columnsOf));
  if (logic === '$not') return sql`(not ${parts[0]})`;
  if (parts.length === 0) return logic === '$or' ? sql`(1 = 0)` : sql`(1 = 1)`;
  return parts.length === 1 ? parts[0] : sql`(${joinSql(parts, logic === '$or' ? ' or ' : ' and ')})`;
}
