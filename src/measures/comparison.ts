// What a condition says of one measure, such as `{ $gt: 10 }`, as SQL.
import { show } from '../base/errors.ts';
import { joined, param, type Sql, sql } from '../base/sql-text.ts';
import { isPlain } from '../base/structural.ts';
import type { Measure } from './measure.ts';
import { numberLiteral } from './quantity.ts';

const SIGNS = new Map(
  Object.entries({ $eq: sql`=`, $ne: sql`<>`, $gt: sql`>`, $gte: sql`>=`, $lt: sql`<`, $lte: sql`<=` }),
);
const OPERATORS = [...SIGNS.keys(), '$in', '$nin', '$exists', '$not'];

/** Checked already, and written once the measure's own SQL is known. */
type Comparison = (value: Sql) => Sql;

function literalFor({ fn, quantity }: Measure, value: unknown): Sql | undefined {
  if (fn === 'count' || fn === 'avg') return numberLiteral(value);
  if (quantity) return quantity.literal(value);
  return typeof value !== 'object' || value instanceof Date ? param(value) : undefined;
}

export function literal(measure: Measure, value: unknown, role = 'is compared with'): Sql {
  const written = value === null || value === undefined ? undefined : literalFor(measure, value);
  if (written) return written;
  throw measure.subject.error('INVALID_ARGUMENT', `${role} ${show(value)}. Give a value of its own type.`, value);
}

function compareBy(measure: Measure, operator: string, operand: unknown): Comparison {
  if (operator === '$exists') return compareBy(measure, operand && operand !== 'false' ? '$ne' : '$eq', null);
  if (operand === null && operator === '$eq') return (value) => sql`${value} is null`;
  if (operand === null && operator === '$ne') return (value) => sql`${value} is not null`;
  if (operator === '$not') {
    const inner = comparisonOf(measure, operand);
    return (value) => sql`not ${inner(value)}`;
  }
  if ((operator === '$in' || operator === '$nin') && Array.isArray(operand)) {
    const list = joined(operand.map((one) => (one === null ? sql`null` : literal(measure, one))));
    if (operand.length === 0) return () => (operator === '$in' ? sql`1 = 0` : sql`1 = 1`);
    return (value) => sql`${value} ${operator === '$in' ? sql`in` : sql`not in`} (${list})`;
  }
  const sign = SIGNS.get(operator);
  if (sign) {
    const other = literal(measure, operand);
    return (value) => sql`${value} ${sign} ${other}`;
  }
  const predicate = `is compared by ${show({ [operator]: operand })}. Use one of ${OPERATORS.join(', ')}; $in and $nin take an array.`;
  throw measure.subject.error('INVALID_ARGUMENT', predicate, operator);
}

export function comparisonOf(measure: Measure, given: unknown): Comparison {
  const hasOperators = isPlain(given) && Object.keys(given).every((key) => key[0] === '$');
  const operators = hasOperators ? given : { [Array.isArray(given) ? '$in' : '$eq']: given ?? null };
  const all = Object.entries(operators).map(([operator, operand]) => compareBy(measure, operator, operand));
  return (value) =>
    all.length > 0
      ? sql`(${joined(
          all.map((one) => one(value)),
          ' and ',
        )})`
      : sql`(1 = 1)`;
}
