// Turns a search's test of one measure, such as `{ $gt: 10 }`, into SQL.
import { showValue } from '../base/errors.ts';
import { joinSql, type SqlFragment, sql, sqlParam } from '../base/sql-fragment.ts';
import { isPlainObject } from '../base/structural-key.ts';
import type { Measure } from './measure.ts';
import { numberLiteral } from './scalar-type.ts';

const SIGNS = new Map(
  Object.entries({ $eq: sql`=`, $ne: sql`<>`, $gt: sql`>`, $gte: sql`>=`, $lt: sql`<`, $lte: sql`<=` }),
);
const OPERATORS = [...SIGNS.keys(), '$in', '$nin', '$exists', '$not'];

/** Writes a comparison around the measure's SQL. The operands are checked earlier, before that SQL is known. */
type ComparisonWriter = (value: SqlFragment) => SqlFragment;

function literalFor({ fn, resultType }: Measure, value: unknown): SqlFragment | undefined {
  if (fn === 'count' || fn === 'avg') return numberLiteral(value);
  if (resultType) return resultType.literal(value);
  return typeof value !== 'object' || value instanceof Date ? sqlParam(value) : undefined;
}

/** Writes a value as SQL of the measure's type, or throws. `role` says in the error what the value was given for. */
export function measureLiteral(measure: Measure, value: unknown, role = 'is compared with'): SqlFragment {
  const written = value === null || value === undefined ? undefined : literalFor(measure, value);
  if (written) return written;
  throw measure.subject.error('INVALID_ARGUMENT', `${role} ${showValue(value)}. Give a value of its own type.`, value);
}

function compileOperator(measure: Measure, operator: string, operand: unknown): ComparisonWriter {
  if (operator === '$exists') return compileOperator(measure, operand && operand !== 'false' ? '$ne' : '$eq', null);
  if (operand === null && operator === '$eq') return (value) => sql`${value} is null`;
  if (operand === null && operator === '$ne') return (value) => sql`${value} is not null`;
  if (operator === '$not') {
    const inner = compileMeasureComparison(measure, operand);
    return (value) => sql`not ${inner(value)}`;
  }
  if ((operator === '$in' || operator === '$nin') && Array.isArray(operand)) {
    const list = joinSql(operand.map((one) => (one === null ? sql`null` : measureLiteral(measure, one))));
    if (operand.length === 0) return () => (operator === '$in' ? sql`1 = 0` : sql`1 = 1`);
    return (value) => sql`${value} ${operator === '$in' ? sql`in` : sql`not in`} (${list})`;
  }
  const sign = SIGNS.get(operator);
  if (sign) {
    const other = measureLiteral(measure, operand);
    return (value) => sql`${value} ${sign} ${other}`;
  }
  const predicate = `is compared by ${showValue({ [operator]: operand })}. Use one of ${OPERATORS.join(', ')}; $in and $nin take an array.`;
  throw measure.subject.error('INVALID_ARGUMENT', predicate, operator);
}

export function compileMeasureComparison(measure: Measure, given: unknown): ComparisonWriter {
  const hasOperators = isPlainObject(given) && Object.keys(given).every((key) => key[0] === '$');
  const operators = hasOperators ? given : { [Array.isArray(given) ? '$in' : '$eq']: given ?? null };
  const all = Object.entries(operators).map(([operator, operand]) => compileOperator(measure, operator, operand));
  return (value) =>
    all.length > 0
      ? sql`(${joinSql(
          all.map((one) => one(value)),
          ' and ',
        )})`
      : sql`(1 = 1)`;
}
