// Turns each path of a counter into the tables that it passes and the conditions on each. This is the part of planning
// that is the same in every schema.
import { type EntityManager, type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import stableStringify from 'fast-json-stable-stringify';
import { showValue } from '../../base/errors.ts';
import type { PropertyColumn } from '../../mikro-orm/find-sql.ts';
import { allMetadata, isInverseOne, isToMany } from '../../mikro-orm/metadata.ts';
import { MeasureCondition } from '../condition.ts';
import type { ErrorSubject } from '../definition.ts';
import type { MeasureTerm } from '../measure.ts';
import { hopsAlong } from '../path.ts';
import type { RelationHop } from '../relation-hops.ts';
import { USE_AGGREGATES } from './definition.ts';
import { splitCondition } from './middle-condition.ts';
import type { ResolvedCounter } from './resolved-counter.ts';
import { checkRowCondition, conditionProps, describeCondition } from './row-condition.ts';

/** One table on a path, in MikroORM's terms. The planner turns it into a `ChainLevel`. */
export interface PathLevel {
  readonly hop: RelationHop;
  /** What a row of this table must meet to be counted, or to lead to counted rows. */
  readonly conditions: readonly MeasureCondition[];
  /** The columns that the next level joins to. Empty in the last level. */
  readonly down: readonly string[];
  /** `down` is a foreign key to the next level. */
  readonly refers: boolean;
}

/** One path of one counter. A counter such as `{ count: ['posts', 'children.posts'] }` has several. */
export interface CounterPath {
  readonly counter: ResolvedCounter;
  readonly term: MeasureTerm;
  readonly levels: readonly PathLevel[];
  /** The condition on the last level's rows. It is kept apart, so that paths which differ only in it share a chain. */
  readonly condition: MeasureCondition | undefined;
  /** The last level's column that is summed or, for a count, must not be null. */
  readonly column: PropertyColumn | undefined;
  /** The conditions that hold raw SQL, which `up` has the database check. */
  readonly rawConditions: readonly MeasureCondition[];
}

export const fieldNamesOf = (columns: readonly PropertyColumn[]) =>
  columns.map(({ prop, index }) => prop.fieldNames[index]);

/** Whether the foreign key of this hop is in the table before it, and not in the table that it leads to. */
const followsForeignKey = ({ relation }: RelationHop) =>
  !!relation && (isToMany(relation) ? relation.kind === ReferenceKind.MANY_TO_MANY : !isInverseOne(relation));

/**
 * Refuses a virtual generated column: PostgreSQL 18 computes it on reading, and gives a trigger null. This goes by the
 * mapping, and `up` checks the catalog too.
 */
function checkNotVirtual(props: readonly EntityProperty[], subject: ErrorSubject): void {
  const virtual = props.find(
    ({ generated }) =>
      typeof generated === 'string' && /(\)|virtual)$/i.test(generated.trim()) && !/identity/i.test(generated),
  );
  if (!virtual) return;
  const remedy = `Make it stored. ${USE_AGGREGATES} otherwise`;
  throw subject.error(
    'UNSUPPORTED',
    `reads ${showValue(virtual.name)}, a virtual column, which triggers cannot see. ${remedy}.`,
    virtual.name,
  );
}

/** Builds a path's levels from the last up, because a part of a condition can belong to the level above its own. */
function counterPathOf(counter: ResolvedCounter, term: MeasureTerm): CounterPath {
  const { route, end, condition } = term;
  const hops = hopsAlong(term);
  const { subject } = counter;
  const rowsAt = route.hops.length - 1;
  const levels: PathLevel[] = [];
  let [atEnd, movedUp]: MeasureCondition[][] = [[], []];
  for (const [i, hop] of [...hops.entries()].reverse()) {
    const [{ relation, meta }, next, fromBelow] = [hop, hops[i + 1], movedUp];
    movedUp = [];
    const keepOwnPart = (one: MeasureCondition) => {
      const [own, above] = splitCondition(one, hop, hops[i - 1], subject);
      movedUp.push(...above);
      return own;
    };
    const mapped =
      relation && isToMany(relation) && relation.where ? [new MeasureCondition(meta, relation.where, subject)] : [];
    const conditions = [...mapped, ...fromBelow].flatMap(keepOwnPart);
    const given = i === rowsAt && condition ? keepOwnPart(condition) : [];
    if (next) conditions.push(...given);
    else atEnd = given;
    levels.unshift({
      hop,
      conditions,
      down: fieldNamesOf(next?.from ?? []),
      refers: !!next && followsForeignKey(next),
    });
  }
  const all = [...levels.flatMap(({ conditions }) => conditions), ...atEnd];
  const column = end.prop && { prop: end.prop, index: 0 };
  const rawConditions = all.filter((one) => checkRowCondition(one, subject));
  checkNotVirtual(
    [
      ...all.flatMap(conditionProps),
      ...hops.flatMap(({ from, to }) => [...from, ...to].map(({ prop }) => prop)),
      ...(end.prop ? [end.prop] : []),
    ],
    subject,
  );
  return { counter, term, levels, condition: atEnd[0], column, rawConditions };
}

/** Refuses a counter that reads a counter column of its own definition, as it would feed itself. */
function checkNoFeedback(
  { counter, levels, condition, column }: CounterPath,
  owner: EntityMetadata,
  all: readonly ResolvedCounter[],
): void {
  const read = (meta: EntityMetadata, props: readonly EntityProperty[]) =>
    meta.root.class === owner.root.class ? props : [];
  const props = [
    ...[...levels.flatMap(({ conditions }) => conditions), ...(condition ? [condition] : [])].flatMap((one) =>
      read(one.meta, conditionProps(one)),
    ),
    ...read(levels[levels.length - 1].hop.meta, column ? [column.prop] : []),
  ];
  const own = props.find(({ name }) => all.some((one) => one.column && one.name === name));
  if (!own) return;
  const remedy = `Lead its path to the rows that ${own.name} counts. ${USE_AGGREGATES} otherwise`;
  throw counter.subject.error(
    'UNSUPPORTED',
    `reads the counter ${showValue(own.name)} of the same definition. ${remedy}.`,
    own.name,
  );
}

export function counterPathsOf(owner: EntityMetadata, counters: readonly ResolvedCounter[]): CounterPath[] {
  const paths = counters.flatMap((counter) => counter.terms.map((term) => counterPathOf(counter, term)));
  for (const path of paths) checkNoFeedback(path, owner, counters);
  return paths;
}

/** The discriminator values of an entity and its subclasses, or null if it has no discriminator column. */
function discriminatorsOf(meta: EntityMetadata, all: readonly EntityMetadata[]): unknown {
  if (!meta.root.discriminatorColumn) return null;
  const isKind = (other: EntityMetadata) => other.class === meta.class || other.class?.prototype instanceof meta.class;
  return all.flatMap((other) => (isKind(other) ? (other.discriminatorValue ?? []) : [])).sort();
}

/**
 * A text that is equal for two lists of levels that select the same rows. It goes into signatures, so it must not
 * change. `home` is the owner's declared schema.
 */
export const describeLevels = (em: EntityManager, levels: readonly PathLevel[], home: string | undefined) =>
  stableStringify(
    levels.map(({ hop: { meta, to, duplicablePair, discriminator }, conditions, down }) => ({
      table: [meta.root.schema === home ? null : meta.root.schema, meta.root.tableName],
      up: fieldNamesOf(to),
      down,
      repeats: !!duplicablePair,
      tests: [conditions.map(describeCondition), discriminatorsOf(meta, allMetadata(em)), discriminator?.[1]],
    })),
  );
