// What a cached aggregate depends on.
import { type EntityMetadata, type EntityProperty, Utils } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import type { ResolvedDependency } from '../../derived/plan.ts';
import { isToMany, isToOne } from '../../mikro-orm/metadata.ts';
import { Mentions } from '../condition.ts';
import type { Subject } from '../definition.ts';
import type { Measure, Term } from '../measure.ts';

const SUBQUERY = new Bypass('condition', "a measure's condition holds a query builder, whose tables are not known", {
  remedy: 'Write it as a plain condition, or with raw()',
});
const RELATION_FILTER = new Bypass('filter', 'a relation switches on a filter of its own', {
  remedy: "Write that filter's condition into the measure",
});

const switchesOn = ({ filters }: EntityProperty) => Object.values(filters || {}).some(Boolean);

/** Gathers what one path reads. */
class Reads {
  readonly found: ResolvedDependency[] = [];
  readonly #subject: Subject;
  readonly #seen = new Set<EntityProperty>();

  constructor(subject: Subject) {
    this.#subject = subject;
  }

  /** The rows of `meta` that meet a condition. `by` is set if they are all one owner's. */
  rows(meta: EntityMetadata, where: object, by?: string, relation?: EntityProperty): void {
    const { props, joins, hasSubquery } = new Mentions(this.#subject).read(meta, where);
    const named = [...props.values()].flatMap((own) => [...own]);
    const relations = [...(relation ? [relation] : []), ...named, ...meta.relations.filter(isToOne)];
    const refusal = relations.some(switchesOn) ? RELATION_FILTER : undefined;
    // A lazy formula's SQL is looked into only if it is to be loaded.
    const formulasOf = (one: EntityMetadata) =>
      [...(props.get(one) ?? [])].flatMap(({ formula, name }) => (formula ? name : []));
    this.found.push({
      meta,
      by,
      reads: { where, populate: formulasOf(meta), refusal: hasSubquery ? SUBQUERY : refusal },
    });
    for (const other of joins) this.found.push({ meta: other, by: undefined, reads: { populate: formulasOf(other) } });
    for (const prop of named.filter((one) => isToMany(one) && one.where && !this.#seen.has(one))) {
      this.#seen.add(prop);
      this.along(prop, prop.targetMeta as EntityMetadata);
    }
  }

  along(relation: EntityProperty | undefined, meta: EntityMetadata, by?: string): void {
    this.rows(meta, Utils.copy((relation && isToMany(relation) && relation.where) || {}), by, relation);
  }
}

function readsOf({ sql, subject }: Measure, { route, end, condition }: Term, named: readonly ResolvedDependency[]) {
  const [first, ...further] = route.hops;
  // Only the rows of the first collection can be told to belong to one owner.
  const back = first.relation && !first.tag ? first.to[0].prop.name : undefined;
  const by = named.some((one) => one.meta.class === first.meta.class && one.by === back) ? back : undefined;
  const rowsBy = further.length === 0 ? by : undefined;
  const reads = new Reads(subject);
  reads.along(first.relation, first.meta, by);
  for (const { relation, meta } of [...further, ...end.hops]) reads.along(relation, meta);
  if (condition) reads.rows(route.rows, condition.where, rowsBy);
  // As conditions, so that their tables and functions are looked into.
  if (sql) reads.rows(route.rows, { [route.rows.primaryKeys[0]]: sql }, rowsBy);
  if (end.prop?.formula) reads.rows(end.meta, { [end.prop.name]: null }, end.hops.length === 0 ? rowsBy : undefined);
  return reads.found;
}

/** `named` are those of the option `dependsOn`. */
export const dependenciesOf = (measure: Measure, named: readonly ResolvedDependency[]): ResolvedDependency[] =>
  measure.terms.flatMap((term) => readsOf(measure, term, named));
