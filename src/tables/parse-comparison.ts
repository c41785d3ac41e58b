// What a condition says of one property.
import { type EntityMetadata, type EntityProperty, Utils } from '@mikro-orm/core';
import { Bypass } from '../base/bypass.ts';
import { show } from '../base/errors.ts';
import { isPlain, structuralKey } from '../base/structural.ts';
import { sessionBoundIn } from '../mikro-orm/expressions.ts';
import type { Condition } from './query/query.ts';
import { ALWAYS, allOf, anyOf, NO_ROW } from './query/query.ts';
import type { IndexSpec } from './snapshot/key.ts';
import type { Inquiry } from './snapshot/snapshot.ts';

const SIMPLIFY = 'Compare plain columns with values of their own types, and test the rest in JavaScript';

export const conditionBypass = (cause: string) => new Bypass('condition', cause, { remedy: SIMPLIFY });

export const OF_SESSION = new Bypass('volatile', 'the condition depends on the time or session', {
  remedy: 'Pass a Date, or text that names its zone',
});

/** What is compared: a property, several that form a key, or a path into JSON. */
export interface Subject {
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

const ofRegExp = (value: object) => (value instanceof RegExp ? String(value) : undefined);

class Comparison implements Inquiry {
  readonly subject: Subject;
  readonly operand: unknown;
  readonly negated: boolean;
  /** As the user wrote it. */
  readonly #test: unknown;

  constructor(subject: Subject, test: unknown, operand: unknown, negated: boolean) {
    this.subject = subject;
    this.operand = operand;
    this.negated = negated;
    this.#test = test;
  }

  key(): string {
    const { name, prop, source } = this.subject;
    const key = structuralKey([name, this.#test, this.negated], ofRegExp);
    if (typeof key !== 'string') throw this.refusal();
    if (sessionBoundIn(source.meta, this.#test, prop)) throw OF_SESSION;
    return key;
  }

  where(): object {
    const where = this.subject.where(Utils.copy(this.#test));
    return this.negated ? { $not: where } : where;
  }

  refusal(): Bypass {
    return conditionBypass(`only the database can compare '${this.subject.name}' with ${show(this.operand)}`);
  }
}

/** Gives undefined if its operand is not understood. */
type Operator = (comparison: Comparison, spec: IndexSpec) => Condition | undefined;

const isValue = (value: unknown) =>
  value !== undefined &&
  typeof value !== 'function' &&
  (typeof value !== 'object' || value instanceof Date || value instanceof Uint8Array);

function keyOf({ fields }: IndexSpec, value: unknown): unknown[] | undefined {
  if (fields.length === 1) return isValue(value) ? [value] : undefined;
  return Array.isArray(value) && value.length === fields.length && value.every(isValue) ? value : undefined;
}

const isNull = (inquiry: Comparison, spec: IndexSpec, negated: boolean): Condition | undefined =>
  spec.fields.length === 1 ? { kind: 'null', spec, inquiry, negated } : undefined;

function equality(inverse: boolean): Operator {
  return (inquiry, spec) => {
    const negated = inquiry.negated !== inverse;
    if (inquiry.operand === null) return isNull(inquiry, spec, negated);
    // Only some versions write `!=` with a tuple.
    const key = inverse && spec.fields.length > 1 ? undefined : keyOf(spec, inquiry.operand);
    return key && { kind: 'in', spec, inquiry, keys: [key], listed: false, negated };
  };
}

function membership(inverse: boolean): Operator {
  return (inquiry, spec) => {
    const [list, negated] = [inquiry.operand, inquiry.negated !== inverse];
    if (!Array.isArray(list)) return undefined;
    if (list.length === 0 && negated) return ALWAYS;
    // MikroORM writes a lone composite primary key as a list of its parts.
    const items = spec.names.length > 1 && keyOf(spec, list) ? [list] : list;
    const keys = items.filter((item) => item !== null || spec.fields.length > 1).map((item) => keyOf(spec, item));
    if (keys.includes(undefined)) return undefined;
    const leaf: Condition = { kind: 'in', spec, inquiry, keys: keys as unknown[][], listed: true, negated };
    // Null is in no list, and nothing is known to be outside a list that has it.
    return negated && keys.length < items.length ? allOf([NO_ROW, leaf]) : leaf;
  };
}

function range(above: boolean, inclusive: boolean): Operator {
  return (inquiry, spec) => {
    const { operand: value, negated, subject } = inquiry;
    if (spec.fields.length > 1 || !isValue(value)) return undefined;
    const { sorted } = subject;
    return { kind: 'range', spec, inquiry, value, above: above !== negated, inclusive: inclusive !== negated, sorted };
  };
}

function like(operator: 'like' | 'ilike'): Operator {
  return (inquiry, spec) => {
    const { operand: pattern, negated } = inquiry;
    if (spec.fields.length > 1 || typeof pattern !== 'string') return undefined;
    return { kind: 'like', spec, inquiry, operator, pattern, negated };
  };
}

const exists: Operator = (inquiry, spec) =>
  typeof inquiry.operand === 'boolean' ? isNull(inquiry, spec, inquiry.operand !== inquiry.negated) : undefined;

const forDatabase: Operator = () => undefined;

const OPERATORS = new Map<PropertyKey, Operator>([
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
    .map((name): [string, Operator] => [name, forDatabase]),
]);

/** Whether SQL makes it unknown, and so never true, where the column is null. */
function isStrict({ subject, operand }: Comparison, operator: PropertyKey): boolean {
  const vacuous = Array.isArray(operand) && operand.length === 0;
  const computed = subject.prop?.formula || subject.prop?.hasConvertToJSValueSQL;
  return operand != null && !vacuous && !computed && operator !== '$exists' && operator !== '$elemMatch';
}

function parseOperator(comparison: Comparison, operator: PropertyKey): Condition {
  const parse = OPERATORS.get(operator);
  const { spec, name } = comparison.subject;
  if (!parse) throw conditionBypass(`the operator ${String(operator)} on '${name}' needs the database`);
  const known = spec && parse(comparison, spec);
  return known ?? { kind: 'asked', inquiry: comparison, strict: isStrict(comparison, operator) };
}

/** Throws a `Bypass` at what cannot even be asked by itself. */
export function parseComparison(subject: Subject, test: unknown, negated: boolean): Condition {
  if (!isPlain(test)) {
    const comparison = new Comparison(subject, test, test, negated);
    // A list stands for `$in` only once the EntityManager has made it one.
    if (Array.isArray(test)) throw comparison.refusal();
    return parseOperator(comparison, '$eq');
  }
  if ('$re' in test && '$flags' in test) return parseOperator(new Comparison(subject, test, test.$re, negated), '$re');
  const parts = Reflect.ownKeys(test).map((operator) => {
    const operand = test[operator as string];
    return parseOperator(new Comparison(subject, { [operator]: operand }, operand, negated), operator);
  });
  if (parts.length === 0) throw conditionBypass(`the condition on '${subject.name}' is empty`);
  return negated ? anyOf(parts) : allOf(parts);
}
