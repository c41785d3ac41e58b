import { showValue } from '../base/errors.ts';
import { type SqlFragment, sql } from '../base/sql-fragment.ts';
import { isPlainObject } from '../base/structural-key.ts';
import { conditionPart, copyCondition, rawKeyFor, registeredFragment } from '../mikro-orm/raw-fragments.ts';
import { compileMeasureComparison, measureLiteral } from './comparison.ts';
import { ConditionScanner } from './condition.ts';
import { ErrorSubject } from './definition.ts';
import type { Measure } from './measure.ts';
import type { MeasureSource, MeasureSql } from './source.ts';

const LOGICAL_OPERATORS = ['$and', '$or', '$not'];
const DIRECTION = /^(?:asc|desc)(?: nulls (?:first|last))?$/i;

type CriteriaNode = Record<PropertyKey, unknown>;
type NodeEntry = [key: PropertyKey, value: unknown];

const rawKeyOfSql = ({ text, params }: SqlFragment) => rawKeyFor({ sql: text, params });

/**
 * Adds a condition on primary keys to `where`. An object keeps its top-level shape, from which MikroORM can infer the
 * condition on populated collections.
 */
export function restrictToKeys(where: unknown, keys: object): object {
  if (!isPlainObject(where))
    return Array.isArray(where) && where.some(isPlainObject) ? { $and: [{ $or: where }, keys] } : keys;
  const copy = copyCondition(where);
  return { ...copy, $and: [...((copy.$and as unknown[] | undefined) ?? []), keys] };
}

/**
 * The `where` and `orderBy` of a search, in which measures can be named beside properties. The constructor checks both,
 * so that a mistake is raised before any SQL is sent.
 */
export class SearchCriteria {
  /** The measures that the condition or the order names. */
  readonly measures = new Set<Measure>();
  readonly measuresInWhere = new Set<Measure>();
  /** The part of the condition that names no measure. Every owner that is found meets it. */
  readonly plainWhere: unknown;
  readonly plainOrder: readonly object[];
  readonly #source: MeasureSource;
  readonly #where: unknown;
  /** The order, split into objects of one key each. */
  readonly #order: readonly CriteriaNode[];
  readonly #defaults = new Map<Measure, SqlFragment>();

  constructor(source: MeasureSource, where: unknown, orderBy: unknown) {
    this.#source = source;
    this.#where = Array.isArray(where) && where.some((one) => this.#namesMeasure(one)) ? { $or: where } : where;
    this.#checkWhere(this.#where);
    this.plainWhere = this.#withoutMeasures(this.#where);
    this.#order = [orderBy ?? []].flat().flatMap((one) => this.#checkOrder(one));
    this.plainOrder = this.#order.filter((one) => !this.#namesMeasure(one));
    for (const measure of this.measures) {
      assertSearchable(measure);
      if ((measure.default ?? null) === null) continue;
      this.#defaults.set(
        measure,
        measureLiteral(measure, measure.default, 'is searched or sorted by, and has the default'),
      );
    }
  }

  /** Rewrites the condition and the order for MikroORM, with raw SQL in place of each measure's name. */
  withMeasureSql(attached: ReadonlyMap<Measure, MeasureSql>): { where: unknown; orderBy(): object[] } {
    const sqlOf = (measure: Measure) => {
      const { value, present } = attached.get(measure) as MeasureSql;
      if (measure.default === undefined) return value;
      return sql`(case when ${present} then ${value} else ${this.#defaults.get(measure) ?? sql`null`} end)`;
    };
    const rewrite = (node: unknown, write: (measure: Measure, given: unknown) => NodeEntry): unknown => {
      if (Array.isArray(node)) return node.map((one) => rewrite(one, write));
      if (!this.#namesMeasure(node)) return node;
      const entries = this.#entries(node as CriteriaNode).map(([key, value, measure]): NodeEntry => {
        if (measure) return write(measure, value);
        return [key, LOGICAL_OPERATORS.includes(key as string) ? rewrite(value, write) : value];
      });
      return conditionPart(node as CriteriaNode, entries);
    };
    return {
      where: rewrite(this.#where, (measure, given) => [
        rawKeyOfSql(compileMeasureComparison(measure, given)(sqlOf(measure))),
        [],
      ]),
      orderBy: () => rewrite(this.#order, (measure, direction) => [rawKeyOfSql(sqlOf(measure)), direction]) as object[],
    };
  }

  #entries(node: CriteriaNode): [key: PropertyKey, value: unknown, measure: Measure | undefined][] {
    return Reflect.ownKeys(node).map((key) => [key, node[key], this.#source.measures.get(key as string)]);
  }

  #namesMeasure(node: unknown): boolean {
    if (Array.isArray(node)) return node.some((one) => this.#namesMeasure(one));
    if (!isPlainObject(node)) return false;
    return Object.keys(node).some(
      (key) => this.#source.measures.has(key) || (LOGICAL_OPERATORS.includes(key) && this.#namesMeasure(node[key])),
    );
  }

  #checkNames(option: string, node: unknown): void {
    const { owners, measures } = this.#source;
    const subject = new ErrorSubject(owners.meta.className, option);
    new ConditionScanner(subject).scan(owners.meta, node, undefined, [...measures.keys()]);
  }

  #checkWhere(node: unknown): void {
    if (!this.#namesMeasure(node)) this.#checkNames('The condition', node);
    else if (Array.isArray(node)) for (const one of node) this.#checkWhere(one);
    else for (const entry of this.#entries(node as CriteriaNode)) this.#checkEntry(node as CriteriaNode, ...entry);
  }

  #checkEntry(node: CriteriaNode, key: PropertyKey, value: unknown, measure: Measure | undefined): void {
    if (measure) {
      assertSearchable(measure);
      compileMeasureComparison(measure, value);
      this.measures.add(measure);
      this.measuresInWhere.add(measure);
    } else if (!LOGICAL_OPERATORS.includes(key as string))
      this.#checkNames('The condition', conditionPart(node, [[key, value]]));
    else if (Array.isArray(value) === (key !== '$not')) this.#checkWhere(value);
    else {
      const predicate = `has ${showValue(value)} under ${String(key)}. Give $and and $or an array, and $not one condition.`;
      throw new ErrorSubject(this.#source.owners.meta.className, 'The condition').error(
        'INVALID_ARGUMENT',
        predicate,
        value,
      );
    }
  }

  #withoutMeasures(node: unknown): unknown {
    if (!this.#namesMeasure(node)) return node;
    const entries = this.#entries(node as CriteriaNode).flatMap(([key, value]): NodeEntry[] => {
      if (!this.#namesMeasure({ [key]: value })) return [[key, value]];
      return key === '$and' ? [[key, (value as unknown[]).map((one) => this.#withoutMeasures(one))]] : [];
    });
    return conditionPart(node as CriteriaNode, entries);
  }

  #checkOrder(given: unknown): CriteriaNode[] {
    const subject = new ErrorSubject(this.#source.owners.meta.className, "Option 'orderBy'");
    if (!isPlainObject(given)) throw invalidOrderError(subject, given, "Give an object, as in { name: 'asc' }");
    return this.#entries(given).map(([key, direction, measure]) => {
      const one = conditionPart(given, [[key, direction]]);
      if (measure) this.measures.add(measure);
      else this.#checkNames(subject.label, one);
      (measure ? checkDirection : checkDirections)(subject, direction);
      return one;
    });
  }
}

function assertSearchable({ derivation, subject, name }: Measure): void {
  if (!derivation) return;
  const from = derivation.from.map((one) => one.name).join(', ');
  throw subject.error(
    'UNSUPPORTED',
    `is computed when it is read, so SQL cannot search or sort by it. Use ${from}.`,
    name,
  );
}

const invalidOrderError = (subject: ErrorSubject, value: unknown, remedy: string) =>
  subject.error('INVALID_OPTION', `has ${showValue(value)}. ${remedy}.`, value);

function checkDirection(subject: ErrorSubject, given: unknown): void {
  if (given === 1 || given === -1 || (typeof given === 'string' && DIRECTION.test(given))) return;
  throw invalidOrderError(subject, given, "Give 'asc' or 'desc' as the direction");
}

/**
 * Checks the directions and keys of a property's order. Older versions of MikroORM put a direction, and a key into
 * JSON, in the SQL unescaped.
 */
function checkDirections(subject: ErrorSubject, node: unknown): void {
  if (Array.isArray(node)) for (const one of node) checkDirections(subject, one);
  else if (!isPlainObject(node)) checkDirection(subject, node);
  else {
    const quoted = Object.keys(node).find((key) => /['"`\\?]/.test(key) && !registeredFragment(node, key));
    if (quoted !== undefined) throw invalidOrderError(subject, quoted, 'Sort by such a key with raw()');
    for (const key of Reflect.ownKeys(node)) checkDirections(subject, node[key as string]);
  }
}
