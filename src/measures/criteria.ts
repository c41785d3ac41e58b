// A `where` and an `orderBy` in which measures stand beside properties.
import { show } from '../base/errors.ts';
import { type Sql, sql } from '../base/sql-text.ts';
import { isPlain } from '../base/structural.ts';
import { copyCondition, keyFor, knownFragment, partOf } from '../mikro-orm/fragments.ts';
import { comparisonOf, literal } from './comparison.ts';
import { Mentions } from './condition.ts';
import { Subject } from './definition.ts';
import type { Measure } from './measure.ts';
import type { Attached, Source } from './source.ts';

const GROUPS = ['$and', '$or', '$not'];
const DIRECTION = /^(?:asc|desc)(?: nulls (?:first|last))?$/i;

type Node = Record<PropertyKey, unknown>;
type Entry = [key: PropertyKey, value: unknown];

const asKey = ({ text, params }: Sql) => keyFor({ sql: text, params });

/** It keeps its shape, from which MikroORM can infer the condition on populated collections. */
export function narrowed(where: unknown, keys: object): object {
  if (!isPlain(where)) return Array.isArray(where) && where.some(isPlain) ? { $and: [{ $or: where }, keys] } : keys;
  const copy = copyCondition(where);
  return { ...copy, $and: [...((copy.$and as unknown[] | undefined) ?? []), keys] };
}

/** Checked when it is made, before any SQL. */
export class Criteria {
  /** The measures that it names. */
  readonly measures = new Set<Measure>();
  /** Those of them that are in the condition. */
  readonly tested = new Set<Measure>();
  /** What every row that is found meets, with no measure in it. */
  readonly plainWhere: unknown;
  readonly plainOrder: readonly object[];
  readonly #source: Source;
  readonly #where: unknown;
  /** One key each. */
  readonly #order: readonly Node[];
  readonly #defaults = new Map<Measure, Sql>();

  constructor(source: Source, where: unknown, orderBy: unknown) {
    this.#source = source;
    this.#where = Array.isArray(where) && where.some((one) => this.#namesMeasure(one)) ? { $or: where } : where;
    this.#checkWhere(this.#where);
    this.plainWhere = this.#plain(this.#where);
    this.#order = [orderBy ?? []].flat().flatMap((one) => this.#checkOrder(one));
    this.plainOrder = this.#order.filter((one) => !this.#namesMeasure(one));
    for (const measure of this.measures) {
      refuseDerived(measure);
      if ((measure.default ?? null) === null) continue;
      this.#defaults.set(measure, literal(measure, measure.default, 'is searched or sorted by, and has the default'));
    }
  }

  /** The condition and the order for MikroORM, with SQL in place of each measure. */
  written(attached: ReadonlyMap<Measure, Attached>): { where: unknown; orderBy(): object[] } {
    const sqlOf = (measure: Measure) => {
      const { value, present } = attached.get(measure) as Attached;
      if (measure.default === undefined) return value;
      return sql`(case when ${present} then ${value} else ${this.#defaults.get(measure) ?? sql`null`} end)`;
    };
    const rewrite = (node: unknown, write: (measure: Measure, given: unknown) => Entry): unknown => {
      if (Array.isArray(node)) return node.map((one) => rewrite(one, write));
      if (!this.#namesMeasure(node)) return node;
      const entries = this.#entries(node as Node).map(([key, value, measure]): Entry => {
        if (measure) return write(measure, value);
        return [key, GROUPS.includes(key as string) ? rewrite(value, write) : value];
      });
      return partOf(node as Node, entries);
    };
    return {
      where: rewrite(this.#where, (measure, given) => [asKey(comparisonOf(measure, given)(sqlOf(measure))), []]),
      orderBy: () => rewrite(this.#order, (measure, direction) => [asKey(sqlOf(measure)), direction]) as object[],
    };
  }

  #entries(node: Node): [key: PropertyKey, value: unknown, measure: Measure | undefined][] {
    return Reflect.ownKeys(node).map((key) => [key, node[key], this.#source.measures.get(key as string)]);
  }

  #namesMeasure(node: unknown): boolean {
    if (Array.isArray(node)) return node.some((one) => this.#namesMeasure(one));
    if (!isPlain(node)) return false;
    return Object.keys(node).some(
      (key) => this.#source.measures.has(key) || (GROUPS.includes(key) && this.#namesMeasure(node[key])),
    );
  }

  #checkNames(option: string, node: unknown): void {
    const { owners, measures } = this.#source;
    const subject = new Subject(owners.meta.className, option);
    new Mentions(subject).read(owners.meta, node, undefined, [...measures.keys()]);
  }

  #checkWhere(node: unknown): void {
    if (!this.#namesMeasure(node)) this.#checkNames('The condition', node);
    else if (Array.isArray(node)) for (const one of node) this.#checkWhere(one);
    else for (const entry of this.#entries(node as Node)) this.#checkEntry(node as Node, ...entry);
  }

  #checkEntry(node: Node, key: PropertyKey, value: unknown, measure: Measure | undefined): void {
    if (measure) {
      refuseDerived(measure);
      comparisonOf(measure, value);
      this.measures.add(measure);
      this.tested.add(measure);
    } else if (!GROUPS.includes(key as string)) this.#checkNames('The condition', partOf(node, [[key, value]]));
    else if (Array.isArray(value) === (key !== '$not')) this.#checkWhere(value);
    else {
      const predicate = `has ${show(value)} under ${String(key)}. Give $and and $or an array, and $not one condition.`;
      throw new Subject(this.#source.owners.meta.className, 'The condition').error(
        'INVALID_ARGUMENT',
        predicate,
        value,
      );
    }
  }

  #plain(node: unknown): unknown {
    if (!this.#namesMeasure(node)) return node;
    const entries = this.#entries(node as Node).flatMap(([key, value]): Entry[] => {
      if (!this.#namesMeasure({ [key]: value })) return [[key, value]];
      return key === '$and' ? [[key, (value as unknown[]).map((one) => this.#plain(one))]] : [];
    });
    return partOf(node as Node, entries);
  }

  #checkOrder(given: unknown): Node[] {
    const subject = new Subject(this.#source.owners.meta.className, "Option 'orderBy'");
    if (!isPlain(given)) throw wrongOrder(subject, given, "Give an object, as in { name: 'asc' }");
    return this.#entries(given).map(([key, direction, measure]) => {
      const one = partOf(given, [[key, direction]]);
      if (measure) this.measures.add(measure);
      else this.#checkNames(subject.label, one);
      (measure ? checkDirection : checkDirections)(subject, direction);
      return one;
    });
  }
}

function refuseDerived({ derivation, subject, name }: Measure): void {
  if (!derivation) return;
  const from = derivation.from.map((one) => one.name).join(', ');
  throw subject.error(
    'UNSUPPORTED',
    `is computed when it is read, so SQL cannot search or sort by it. Use ${from}.`,
    name,
  );
}

const wrongOrder = (subject: Subject, value: unknown, remedy: string) =>
  subject.error('INVALID_OPTION', `has ${show(value)}. ${remedy}.`, value);

function checkDirection(subject: Subject, given: unknown): void {
  if (given === 1 || given === -1 || (typeof given === 'string' && DIRECTION.test(given))) return;
  throw wrongOrder(subject, given, "Give 'asc' or 'desc' as the direction");
}

/** Older versions of MikroORM paste a direction, and a key in JSON, as it is. */
function checkDirections(subject: Subject, node: unknown): void {
  if (Array.isArray(node)) for (const one of node) checkDirections(subject, one);
  else if (!isPlain(node)) checkDirection(subject, node);
  else {
    const quoted = Object.keys(node).find((key) => /['"`\\?]/.test(key) && !knownFragment(node, key));
    if (quoted !== undefined) throw wrongOrder(subject, quoted, 'Sort by such a key with raw()');
    for (const key of Reflect.ownKeys(node)) checkDirections(subject, node[key as string]);
  }
}
