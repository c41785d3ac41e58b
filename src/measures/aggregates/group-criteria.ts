import { showValue } from '../../base/errors.ts';
import { getOrInsert } from '../../base/maps.ts';
import { isPlainObject } from '../../base/structural-key.ts';
import {
  ComparableMeasure,
  type Condition,
  checkLogicalOperand,
  LOGICAL_OPERATORS,
  parseComparison,
} from '../comparison.ts';
import { ErrorSubject } from '../definition.ts';
import type { Measure } from '../measure.ts';
import { type Direction, invalidOrderError, type Page, parseDirection, parsePage } from '../order-and-page.ts';
import type { ResolvedGroup } from './groups.ts';

/** What a name in `having` or `orderBy` stands for. */
export type ResultField = ComparableMeasure | ResolvedGroup;

export interface OrderTerm extends Direction {
  readonly field: ResultField;
}

export interface CriteriaOptions {
  readonly having?: unknown;
  readonly orderBy?: unknown;
  readonly limit?: unknown;
  readonly offset?: unknown;
}

/** The `having`, `orderBy`, `limit` and `offset` of `calculate`. The constructor checks them. */
export class GroupCriteria {
  readonly having: Condition<ResultField> | undefined;
  /** The user's order, and then all the groups, so that no two rows tie. */
  readonly order: readonly OrderTerm[];
  readonly page: Page;
  readonly #measures: readonly Measure[];
  readonly #groups: readonly ResolvedGroup[];
  readonly #compared = new Map<Measure, ComparableMeasure>();

  constructor(
    entity: string,
    measures: readonly Measure[],
    groups: readonly ResolvedGroup[],
    options: CriteriaOptions,
  ) {
    const { having, orderBy } = options;
    this.#measures = measures;
    this.#groups = groups;
    this.having = having ? this.#parseHaving(new ErrorSubject(entity, "Option 'having'"), having) : undefined;
    const subject = new ErrorSubject(entity, "Option 'orderBy'");
    const given = [orderBy ?? []].flat().flatMap((one) => this.#parseOrder(subject, one));
    this.order = [...given, ...groups.map((field) => ({ field, descending: false, nullsFirst: false }))];
    this.page = parsePage(options, entity);
  }

  /** Whether `having` or `orderBy` names a value, and not only groups. */
  get comparesValues(): boolean {
    return this.#compared.size > 0;
  }

  #fieldNamed(subject: ErrorSubject, key: PropertyKey): ResultField {
    const measure = this.#measures.find(({ name }) => name === key);
    if (measure) return getOrInsert(this.#compared, measure, () => new ComparableMeasure(measure));
    const group = this.#groups.find(({ name }) => name === key);
    if (group) return group;
    const names = [...this.#groups, ...this.#measures].map(({ name }) => name).join(', ');
    const predicate = `names ${showValue(key)}, which is neither a value nor a group. Use one of: ${names}.`;
    throw subject.error('UNKNOWN_PROPERTY', predicate, key);
  }

  #parseHaving(subject: ErrorSubject, node: unknown): Condition<ResultField> {
    if (!isPlainObject(node)) {
      const predicate = `has ${showValue(node)}. Give a condition on the values and groups, as in { n: { $gt: 1 } }.`;
      throw subject.error('INVALID_ARGUMENT', predicate, node);
    }
    const parts = (Reflect.ownKeys(node) as string[]).map((key) => {
      if (!LOGICAL_OPERATORS.includes(key)) return parseComparison(this.#fieldNamed(subject, key), node[key]);
      checkLogicalOperand(subject, key, node[key]);
      return { logic: key, parts: [node[key]].flat().map((one) => this.#parseHaving(subject, one)) };
    });
    return { logic: '$and', parts };
  }

  #parseOrder(subject: ErrorSubject, node: unknown): OrderTerm[] {
    if (!isPlainObject(node)) throw invalidOrderError(subject, node, "Give an object, as in { n: 'desc' }");
    return (Reflect.ownKeys(node) as string[]).map((key) => ({
      field: this.#fieldNamed(subject, key),
      ...parseDirection(subject, node[key]),
    }));
  }
}
