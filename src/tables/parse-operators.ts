// What a condition says of one property.
import { type EntityMetadata, type EntityProperty, Utils } from '@mikro-orm/core';
import { Bypass } from '../base/bypass.ts';
import { showValue } from '../base/errors.ts';
import { isPlainObject, structuralKey } from '../base/structural-key.ts';
import { hasSessionDependentValue } from '../mikro-orm/user-expressions.ts';
import type { Predicate } from './query/predicates.ts';
import { conjunction, disjunction, MATCH_ALL, MATCH_NONE } from './query/predicates.ts';
import type { IndexSpec } from './snapshot/lookup-keys.ts';
import type { DatabasePredicate } from './snapshot/table-snapshot.ts';

const SIMPLIFY = 'Compare plain columns with values of their own types, and test the rest in JavaScript';

export const conditionBypass = (cause: string) => new Bypass('condition', cause, { remedy: SIMPLIFY });

export const SESSION_DEPENDENT = new Bypass('volatile', 'the condition depends on the time or session', {
  remedy: 'Pass a Date, or text that names its zone',
});

/** What is compared: a property, several that form a key, or a path into JSON. */
export interface ComparisonTarget {
  readonly source: { readonly meta: EntityMetadata };
  /** For messages, and to tell it from the source's other subjects. */
  readonly name: string;
  readonly prop: EntityProperty | undefined;
  /** Absent unless rows hold the columns' own values. */
  readonly spec: IndexSpec | undefined;
  /** The query sorts by it too. */
  readonly sorted: boolean;
  /** The condition for the driver in which it meets `test`. */
  where(test: unknown): object;
}

const regExpKey = (value: object) => (value instanceof RegExp ? String(value) : undefined);

class OperatorComparison implements DatabasePredicate {
  readonly subject: ComparisonTarget;
  readonly operand: unknown;
  readonly negated: boolean;
  /** As the user wrote it. */
  readonly #test: unknown;

  constructor(subject: ComparisonTarget, test: unknown, operand: unknown, negated: boolean) {
    this.subject = subject;
    this.operand = operand;
    this.negated = negated;
    this.#test = test;
  }

  key(): string {
    const { name, prop, source } = this.subject;
    const key = structuralKey([name, this.#test, this.negated], regExpKey);
    if (typeof key !== 'string') throw this.refusal();
    if (hasSessionDependentValue(source.meta, this.#test, prop)) throw SESSION_DEPENDENT;
    return key;
  }

  where(): object {
    const where = this.subject.where(Utils.copy(this.#test));
    return this.negated ? { $not: where } : where;
  }

  refusal(): Bypass {
    return conditionBypass(`only the database can compare '${this.subject.name}' with ${showValue(this.operand)}`);
  }
}

/** Gives undefined if its operand is not understood. */
type OperatorParser = (comparison: OperatorComparison, spec: IndexSpec) => Predicate | undefined;

const isValue = (value: unknown) =>
  value !== undefined &&
  typeof value !== 'function' &&
  (typeof value !== 'object' || value instanceof Date || value instanceof Uint8Array);

function asKey({ fields }: IndexSpec, value: unknown): unknown[] | undefined {
  if (fields.length === 1) return isValue(value) ? [value] : undefined;
  return Array.isArray(value) && value.length === fields.length && value.every(isValue) ? value : undefined;
}

const isNull = (inquiry: OperatorComparison, spec: IndexSpec, negated: boolean): Predicate | undefined =>
  spec.fields.length === 1 ? { kind: 'null', spec, inDatabase: inquiry, negated } : undefined;

function equality(inverse: boolean): OperatorParser {
  return (inquiry, spec) => {
    const negated = inquiry.negated !== inverse;
    if (inquiry.operand === null) return isNull(inquiry, spec, negated);
    // Only some versions write `!=` with a tuple.
    const key = inverse && spec.fields.length > 1 ? undefined : asKey(spec, inquiry.operand);
    return key && { kind: 'in', spec, inDatabase: inquiry, keys: [key], listed: false, negated };
  };
}

function membership(inverse: boolean): OperatorParser {
  return (inquiry, spec) => {
    const [list, negated] = [inquiry.operand, inquiry.negated !== inverse];
    if (!Array.isArray(list)) return undefined;
    if (list.length === 0 && negated) return MATCH_ALL;
    // MikroORM writes a lone composite primary key as a list of its parts.
    const items = spec.names.length > 1 && asKey(spec, list) ? [list] : list;
    const keys = items.filter((item) => item !== null || spec.fields.length > 1).map((item) => asKey(spec, item));
    if (keys.includes(undefined)) return undefined;
    const leaf: Predicate = { kind: 'in', spec, inDatabase: inquiry, keys: keys as unknown[][], listed: true, negated };
    // Null is in no list, and nothing is known to be outside a list that has it.
    return negated && keys.length < items.length ? conjunction([MATCH_NONE, leaf]) : leaf;
  };
}

function range(above: boolean, inclusive: boolean): OperatorParser {
  return (inquiry, spec) => {
    const { operand: value, negated, subject } = inquiry;
    if (spec.fields.length > 1 || !isValue(value)) return undefined;
    const { sorted } = subject;
    return {
      kind: 'range',
      spec,
      inDatabase: inquiry,
      value,
      above: above !== negated,
      inclusive: inclusive !== negated,
      sorted,
    };
  };
}

function like(operator: 'like' | 'ilike'): OperatorParser {
  return (inquiry, spec) => {
    const { operand: pattern, negated } = inquiry;
    if (spec.fields.length > 1 || typeof pattern !== 'string') return undefined;
    return { kind: 'like', spec, inDatabase: inquiry, operator, pattern, negated };
  };
}

const exists: OperatorParser = (inquiry, spec) =>
  typeof inquiry.operand === 'boolean' ? isNull(inquiry, spec, inquiry.operand !== inquiry.negated) : undefined;

const leaveToDatabase: OperatorParser = () => undefined;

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

/** Whether SQL makes it unknown, and so never true, where the column is null. */
function rejectsNull({ subject, operand }: OperatorComparison, operator: PropertyKey): boolean {
  const vacuous = Array.isArray(operand) && operand.length === 0;
  const computed = subject.prop?.formula || subject.prop?.hasConvertToJSValueSQL;
  return operand != null && !vacuous && !computed && operator !== '$exists' && operator !== '$elemMatch';
}

function parseOperator(comparison: OperatorComparison, operator: PropertyKey): Predicate {
  const parse = OPERATORS.get(operator);
  const { spec, name } = comparison.subject;
  if (!parse) throw conditionBypass(`the operator ${String(operator)} on '${name}' needs the database`);
  const known = spec && parse(comparison, spec);
  return known ?? { kind: 'asked', inDatabase: comparison, rejectsNull: rejectsNull(comparison, operator) };
}

/** Throws a `Bypass` at what cannot even be asked by itself. */
export function parseComparison(subject: ComparisonTarget, test: unknown, negated: boolean): Predicate {
  if (!isPlainObject(test)) {
    const comparison = new OperatorComparison(subject, test, test, negated);
    // A list stands for `$in` only once the EntityManager has made it one.
    if (Array.isArray(test)) throw comparison.refusal();
    return parseOperator(comparison, '$eq');
  }
  if ('$re' in test && '$flags' in test)
    return parseOperator(new OperatorComparison(subject, test, test.$re, negated), '$re');
  const parts = Reflect.ownKeys(test).map((operator) => {
    const operand = test[operator as string];
    return parseOperator(new OperatorComparison(subject, { [operator]: operand }, operand, negated), operator);
  });
  if (parts.length === 0) throw conditionBypass(`the condition on '${subject.name}' is empty`);
  return negated ? disjunction(parts) : conjunction(parts);
}
