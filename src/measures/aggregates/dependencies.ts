// Works out which entities a cached aggregate reads, from its measures' paths and conditions.
import { type EntityMetadata, type EntityProperty, Utils } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import type { ResolvedDependency } from '../../derived/function-dependencies.ts';
import { isToMany, isToOne } from '../../mikro-orm/metadata.ts';
import { ConditionScanner } from '../condition.ts';
import type { ErrorSubject } from '../definition.ts';
import type { Measure, MeasureTerm } from '../measure.ts';

const SUBQUERY = new Bypass('condition', "a measure's condition holds a query builder, whose tables are not known", {
  remedy: 'Write it as a plain condition, or with raw()',
});
const RELATION_FILTER = new Bypass('filter', 'a relation switches on a filter of its own', {
  remedy: "Write that filter's condition into the measure",
});

const enablesFilter = ({ filters }: EntityProperty) => Object.values(filters || {}).some(Boolean);

/** Collects the dependencies of one path of a measure. */
class DependencyCollector {
  readonly found: ResolvedDependency[] = [];
  readonly #subject: ErrorSubject;
  readonly #seen = new Set<EntityProperty>();

  constructor(subject: ErrorSubject) {
    this.#subject = subject;
  }

  /** Adds the rows that meet `where`, and the entities that it joins. `by` is set if the rows have one owner. */
  addRows(meta: EntityMetadata, where: object, by?: string, relation?: EntityProperty): void {
    const { props, joins, hasSubquery } = new ConditionScanner(this.#subject).scan(meta, where);
    const named = [...props.values()].flatMap((own) => [...own]);
    const relations = [...(relation ? [relation] : []), ...named, ...meta.relations.filter(isToOne)];
    const refusal = relations.some(enablesFilter) ? RELATION_FILTER : undefined;
    // The SQL of a lazy formula is analysed only if the formula is populated.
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
      this.addRelation(prop, prop.targetMeta as EntityMetadata);
    }
  }

  addRelation(relation: EntityProperty | undefined, meta: EntityMetadata, by?: string): void {
    this.addRows(meta, Utils.copy((relation && isToMany(relation) && relation.where) || {}), by, relation);
  }
}

function termDependencies(
  { sql, subject }: Measure,
  { route, end, condition }: MeasureTerm,
  named: readonly ResolvedDependency[],
) {
  const [first, ...further] = route.hops;
  // Only the rows of the first collection refer to the owner directly, so only they can have an owner scope.
  const back = first.relation && !first.discriminator ? first.to[0].prop.name : undefined;
  const by = named.some((one) => one.meta.class === first.meta.class && one.by === back) ? back : undefined;
  const rowsBy = further.length === 0 ? by : undefined;
  const collector = new DependencyCollector(subject);
  collector.addRelation(first.relation, first.meta, by);
  for (const { relation, meta } of [...further, ...end.hops]) collector.addRelation(relation, meta);
  if (condition) collector.addRows(route.rows, condition.where, rowsBy);
  // Raw SQL and formulas are passed as conditions, so that the tables and functions in them are analysed too.
  if (sql) collector.addRows(route.rows, { [route.rows.primaryKeys[0]]: sql }, rowsBy);
  if (end.prop?.formula)
    collector.addRows(end.meta, { [end.prop.name]: null }, end.hops.length === 0 ? rowsBy : undefined);
  return collector.found;
}

/** `named` are the dependencies from the option `dependsOn`, which say where an owner scope is wanted. */
export const measureDependencies = (measure: Measure, named: readonly ResolvedDependency[]): ResolvedDependency[] =>
  measure.terms.flatMap((term) => termDependencies(measure, term, named));
