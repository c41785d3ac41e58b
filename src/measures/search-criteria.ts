import { getOrInsert } from '../base/maps.ts';
import type { SqlFragment } from '../base/sql-fragment.ts';
import { isPlainObject } from '../base/structural-key.ts';
import { conditionPart, copyCondition, rawKeyFor, registeredFragment } from '../mikro-orm/raw-fragments.ts';
import {
  ComparableMeasure,
  checkLogicalOperand,
  conditionSql,
  LOGICAL_OPERATORS,
  parseComparison,
} from './comparison.ts';
import { ConditionScanner } from './condition.ts';
import { ErrorSubject } from './definition.ts';
import type { Measure } from './measure.ts';
import { invalidOrderError, parseDirection } from './order-and-page.ts';
import type { MeasureSource, MeasureSql } from './source.ts';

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
  readonly measures = new Map<Measure, ComparableMeasure>();
  readonly measuresInWhere = new Set<Measure>();
  /** The part of the condition that names no measure. Every owner that is found meets it. */
  readonly plainWhere: unknown;
  readonly plainOrder: readonly object[];
  readonly #source: MeasureSource;
  readonly #where: unknown;
  /** The order, split into objects of one key each. */
  readonly #order: readonly CriteriaNode[];

  constructor(source: MeasureSource, where: unknown, orderBy: unknown) {
    this.#source = source;
    this.#where = Array.isArray(where) && where.some((one) => this.#namesMeasure(one)) ? { $or: where } : where;
    this.#checkWhere(this.#where);
    this.plainWhere = this.#withoutMeasures(this.#where);
    this.#order = [orderBy ?? []].flat().flatMap((one) => this.#checkOrder(one));
    this.plainOrder = this.#order.filter((one) => !this.#namesMeasure(one));
  }

  /** Rewrites the condition and the order for MikroORM, with raw SQL in place of each measure's name. */
  withMeasureSql(attached: ReadonlyMap<Measure, MeasureSql>): { where: unknown; orderBy(): object[] } {
    const sqlOf = (measure: Measure) => this.#use(measure).valueSql(attached.get(measure) as MeasureSql);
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
        rawKeyOfSql(conditionSql(parseComparison(this.#use(measure), given), () => [sqlOf(measure)])),
        [],
      ]),
      orderBy: () => rewrite(this.#order, (measure, direction) => [rawKeyOfSql(sqlOf(measure)), direction]) as object[],
    };
  }

  #use(measure: Measure): ComparableMeasure {
    return getOrInsert(this.measures, measure, () => new ComparableMeasure(measure));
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
      parseComparison(this.#use(measure), value);
      this.measuresInWhere.add(measure);
    } else if (!LOGICAL_OPERATORS.includes(key as string))
      this.#checkNames('The condition', conditionPart(node, [[key, value]]));
    else {
      checkLogicalOperand(new ErrorSubject(this.#source.owners.meta.className, 'The condition'), key as string, value);
      this.#checkWhere(value);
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
      if (measure) this.#use(measure);
      else this.#checkNames(subject.label, one);
      (measure ? parseDirection : checkDirections)(subject, direction);
      return one;
    });
  }
}

/**
 * Checks the directions and keys of a property's order. Older versions of MikroORM put a direction, and a key into
 * JSON, in the SQL unescaped.
 */
function checkDirections(subject: ErrorSubject, node: unknown): void {
  if (Array.isArray(node)) for (const one of node) checkDirections(subject, one);
  else if (!isPlainObject(node)) parseDirection(subject, node);
  else {
    const quoted = Object.keys(node).find((key) => /['"`\\?]/.test(key) && !registeredFragment(node, key));
    if (quoted !== undefined) throw invalidOrderError(subject, quoted, 'Sort by such a key with raw()');
    for (const key of Reflect.ownKeys(node)) checkDirections(subject, node[key as string]);
  }
}
