// Turns MikroORM's operators on one property, such as `{ $gt: 5 }`, into predicates. A new operator is added to
// `OPERATORS`. If it needs a new kind of predicate, declare that in `predicates.ts`, and evaluate it in
// `compile-operators.ts`.
import { type EntityMetadata, type EntityProperty, Utils } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import { showValue } from '../../base/errors.ts';
import { isPlainObject, structuralKey } from '../../base/structural-key.ts';
import { hasSessionDependentValue } from '../../mikro-orm/user-expressions.ts';
import type { IndexSpec } from '../snapshot/lookup-keys.ts';
import type { DatabasePredicate } from '../snapshot/table-snapshot.ts';
import type { Predicate } from './predicates.ts';
import { conjunction, disjunction, MATCH_ALL, MATCH_NONE } from './predicates.ts';

const SIMPLIFY = 'Compare plain columns with values of their own types, and test the rest in JavaScript';

export const conditionBypass = (cause: string) => new Bypass('condition', cause, { remedy: SIMPLIFY });

export const SESSION_DEPENDENT = new Bypass('volatile', 'the condition depends on the time or session', {
  remedy: 'Pass a Date, or text that names its zone',
});

/** The left side of a comparison: a property, several properties that form a key, or a path into JSON. */
export interface ComparisonTarget {
  readonly source: { readonly meta: EntityMetadata };
  /** Shown in messages, and unique among the targets of one table. */
  readonly name: string;
  readonly prop: EntityProperty | undefined;
  /** Undefined unless the rows hold the columns' own values, in which case memory can compare them. */
  readonly spec: IndexSpec | undefined;
  /** Whether the query also sorts by this target. */
  readonly sorted: boolean;
  /** Builds the driver's condition that applies `test` to this target. */
  where(test: unknown): object;
}

const regExpKey = (value: object) => (value instanceof RegExp ? String(value) : undefined);

/** One operator applied to one target, in a form that can be sent to the database if memory cannot evaluate it. */
class OperatorComparison implements DatabasePredicate {
  readonly target: ComparisonTarget;
  readonly operand: unknown;
  readonly negated: boolean;
  /** The operator with its operand, as the user wrote it. */
  readonly #test: unknown;

  constructor(target: ComparisonTarget, test: unknown, operand: unknown, negated: boolean) {
    this.target = target;
    this.operand = operand;
    this.negated = negated;
    this.#test = test;
  }

  key(): string {
    const { name, prop, source } = this.target;
    const key = structuralKey([name, this.#test, this.negated], regExpKey);
    if (typeof key !== 'string') throw this.refusal();
    if (hasSessionDependentValue(source.meta, this.#test, prop)) throw SESSION_DEPENDENT;
    return key;
  }

  where(): object {
    const where = this.target.where(Utils.copy(this.#test));
    return this.negated ? { $not: where } : where;
  }

  refusal(): Bypass {
    return conditionBypass(`only the database can compare '${this.target.name}' with ${showValue(this.operand)}`);
  }
}

/** Returns undefined if memory does not understand the operand, which leaves the comparison to the database. */
type OperatorParser = (comparison: OperatorComparison, spec: IndexSpec) => Predicate | undefined;

const isValue = (value: unknown) =>
  value !== undefined &&
  typeof value !== 'function' &&
  (typeof value !== 'object' || value instanceof Date || value instanceof Uint8Array);

function asKey({ fields }: IndexSpec, value: unknown): unknown[] | undefined {
  if (fields.length === 1) return isValue(value) ? [value] : undefined;
  return Array.isArray(value) && value.length === fields.length && value.every(isValue) ? value : undefined;
}

const isNull = (comparison: OperatorComparison, spec: IndexSpec, negated: boolean): Predicate | undefined =>
  spec.fields.length === 1 ? { kind: 'null', spec, inDatabase: comparison, negated } : undefined;

function equality(inverse: boolean): OperatorParser {
  return (comparison, spec) => {
    const negated = comparison.negated !== inverse;
    if (comparison.operand === null) return isNull(comparison, spec, negated);
    // Only some MikroORM versions write `!=` with a tuple, so that case is left to the database.
    const key = inverse && spec.fields.length > 1 ? undefined : asKey(spec, comparison.operand);
    return key && { kind: 'in', spec, inDatabase: comparison, keys: [key], listed: false, negated };
  };
}

function membership(inverse: boolean): OperatorParser {
  return (comparison, spec) => {
    const [list, negated] = [comparison.operand, comparison.negated !== inverse];
    if (!Array.isArray(list)) return undefined;
    if (list.length === 0 && negated) return MATCH_ALL;
    // MikroORM passes a single composite primary key as a flat list of its parts.
    const items = spec.names.length > 1 && asKey(spec, list) ? [list] : list;
    const keys = items.filter((item) => item !== null || spec.fields.length > 1).map((item) => asKey(spec, item));
    if (keys.includes(undefined)) return undefined;
    const leaf: Predicate = {
      kind: 'in',
      spec,
      inDatabase: comparison,
      keys: keys as unknown[][],
      listed: true,
      negated,
    };
    // In SQL, a null in the list matches nothing, and makes `not in` true of no row.
    return negated && keys.length < items.length ? conjunction([MATCH_NONE, leaf]) : leaf;
  };
}

function range(above: boolean, inclusive: boolean): OperatorParser {
  return (comparison, spec) => {
    const { operand: value, negated, target } = comparison;
    if (spec.fields.length > 1 || !isValue(value)) return undefined;
    const { sorted } = target;
    return {
      kind: 'range',
      spec,
      inDatabase: comparison,
      value,
      above: above !== negated,
      inclusive: inclusive !== negated,
      sorted,
    };
  };
}

function like(operator: 'like' | 'ilike'): OperatorParser {
  return (comparison, spec) => {
    const { operand: pattern, negated } = comparison;
    if (spec.fields.length > 1 || typeof pattern !== 'string') return undefined;
    return { kind: 'like', spec, inDatabase: comparison, operator, pattern, negated };
  };
}

const exists: OperatorParser = (comparison, spec) =>
  typeof comparison.operand === 'boolean'
    ? isNull(comparison, spec, comparison.operand !== comparison.negated)
    : undefined;

const leaveToDatabase: OperatorParser = () => undefined;

/** The operators that are understood. Any other sends the whole read to SQL. */
const OPERATORS = new Map<PropertyKey, OperatorParser>([
  ['$eq', equality(false)],
  ['$ne', equality(true)],
  ['$in', membership(false)],
  ['$nin', membership(true)],
  ['$gt', range(true, false)],
  ['$gte', range(true, true)],
  ['$lt', range(false, false)],
  ['$lte', range(false, true)],
  ['$like', like('like')],
  ['$ilike', like('ilike')],
  ['$exists', exists],
  ...'$re $fulltext $overlap $contains $contained $hasKey $hasKeys $hasSomeKeys $elemMatch'
    .split(' ')
    .map((name): [string, OperatorParser] => [name, leaveToDatabase]),
]);

/** Whether the comparison is sure to be unknown in SQL, and so never true, where the column is null. */
function rejectsNull({ target, operand }: OperatorComparison, operator: PropertyKey): boolean {
  const vacuous = Array.isArray(operand) && operand.length === 0;
  const computed = target.prop?.formula || target.prop?.hasConvertToJSValueSQL;
  return operand != null && !vacuous && !computed && operator !== '$exists' && operator !== '$elemMatch';
}

function parseOperator(comparison: OperatorComparison, operator: PropertyKey): Predicate {
  const parse = OPERATORS.get(operator);
  const { spec, name } = comparison.target;
  if (!parse) throw conditionBypass(`the operator ${String(operator)} on '${name}' needs the database`);
  const known = spec && parse(comparison, spec);
  return known ?? { kind: 'database', inDatabase: comparison, rejectsNull: rejectsNull(comparison, operator) };
}

/**
 * Parses all the operators that `test` applies to one target. Throws a `Bypass` if one of them can be neither evaluated
 * in memory nor sent to the database on its own.
 */
export function parseComparison(target: ComparisonTarget, test: unknown, negated: boolean): Predicate {
  if (!isPlainObject(test)) {
    const comparison = new OperatorComparison(target, test, test, negated);
    // An array means `$in` only where the EntityManager has rewritten it so, which it has not done here.
    if (Array.isArray(test)) throw comparison.refusal();
    return parseOperator(comparison, '$eq');
  }
  if ('$re' in test && '$flags' in test)
    return parseOperator(new OperatorComparison(target, test, test.$re, negated), '$re');
  const parts = Reflect.ownKeys(test).map((operator) => {
    const operand = test[operator as string];
    return parseOperator(new OperatorComparison(target, { [operator]: operand }, operand, negated), operator);
  });
  if (parts.length === 0) throw conditionBypass(`the condition on '${target.name}' is empty`);
  return negated ? disjunction(parts) : conjunction(parts);
}
