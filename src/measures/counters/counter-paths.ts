// The tables that a counter's path passes, whatever the schema.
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

export interface PathLevel {
  readonly hop: RelationHop;
  /** What its rows must meet to be on the way. */
  readonly conditions: readonly MeasureCondition[];
  /** Empty in the last step. */
  readonly down: readonly string[];
  readonly refers: boolean;
}

/** One path of one counter. */
export interface CounterPath {
  readonly counter: ResolvedCounter;
  readonly term: MeasureTerm;
  readonly levels: readonly PathLevel[];
  /** On the last step's rows. Ways that differ only from here on share their steps. */
  readonly condition: MeasureCondition | undefined;
  /** Of those rows: what is summed, or must not be null. */
  readonly column: PropertyColumn | undefined;
  /** The conditions that have raw SQL. */
  readonly rawConditions: readonly MeasureCondition[];
}

export const fieldNamesOf = (columns: readonly PropertyColumn[]) =>
  columns.map(({ prop, index }) => prop.fieldNames[index]);

/** Whether the hop follows a foreign key of the table before it. */
const followsForeignKey = ({ relation }: RelationHop) =>
  !!relation && (isToMany(relation) ? relation.kind === ReferenceKind.MANY_TO_MANY : !isInverseOne(relation));

/** PostgreSQL 18 works a virtual column out when it is read, and gives a trigger null. `up` asks the catalog too. */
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

function counterPathOf(counter: ResolvedCounter, term: MeasureTerm): CounterPath {
  const { route, end, condition } = term;
  const hops = hopsAlong(term);
  const { subject } = counter;
  const rowsAt = route.hops.length - 1;
  const steps: PathLevel[] = [];
  let [atEnd, rising]: MeasureCondition[][] = [[], []];
  for (const [i, hop] of [...hops.entries()].reverse()) {
    const [{ relation, meta }, next, fromBelow] = [hop, hops[i + 1], rising];
    rising = [];
    const staying = (one: MeasureCondition) => {
      const [own, above] = splitCondition(one, hop, hops[i - 1], subject);
      rising.push(...above);
      return own;
    };
    const mapped =
      relation && isToMany(relation) && relation.where ? [new MeasureCondition(meta, relation.where, subject)] : [];
    const conditions = [...mapped, ...fromBelow].flatMap(staying);
    const given = i === rowsAt && condition ? staying(condition) : [];
    if (next) conditions.push(...given);
    else atEnd = given;
    steps.unshift({ hop, conditions, down: fieldNamesOf(next?.from ?? []), refers: !!next && followsForeignKey(next) });
  }
  const all = [...steps.flatMap(({ conditions }) => conditions), ...atEnd];
  const column = end.prop && { prop: end.prop, index: 0 };
  const raw = all.filter((one) => checkRowCondition(one, subject));
  checkNotVirtual(
    [
      ...all.flatMap(conditionProps),
      ...hops.flatMap(({ from, to }) => [...from, ...to].map(({ prop }) => prop)),
      ...(end.prop ? [end.prop] : []),
    ],
    subject,
  );
  return { counter, term, levels: steps, condition: atEnd[0], column, rawConditions: raw };
}

/** A counter that read its own definition's columns would feed itself. */
function checkNoFeedback(
  { counter, levels: steps, condition, column }: CounterPath,
  owner: EntityMetadata,
  all: readonly ResolvedCounter[],
): void {
  const read = (meta: EntityMetadata, props: readonly EntityProperty[]) =>
    meta.root.class === owner.root.class ? props : [];
  const props = [
    ...[...steps.flatMap(({ conditions }) => conditions), ...(condition ? [condition] : [])].flatMap((one) =>
      read(one.meta, conditionProps(one)),
    ),
    ...read(steps[steps.length - 1].hop.meta, column ? [column.prop] : []),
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
  const ways = counters.flatMap((counter) => counter.terms.map((term) => counterPathOf(counter, term)));
  for (const way of ways) checkNoFeedback(way, owner, counters);
  return ways;
}

function discriminatorsOf(meta: EntityMetadata, all: readonly EntityMetadata[]): unknown {
  if (!meta.root.discriminatorColumn) return null;
  const isKind = (other: EntityMetadata) => other.class === meta.class || other.class?.prototype instanceof meta.class;
  return all.flatMap((other) => (isKind(other) ? (other.discriminatorValue ?? []) : [])).sort();
}

/** Equal for steps that do the same. `home` is the owner's declared schema. */
export const describeLevels = (em: EntityManager, steps: readonly PathLevel[], home: string | undefined) =>
  stableStringify(
    steps.map(({ hop: { meta, to, duplicablePair: pair, discriminator: tag }, conditions, down }) => ({
      table: [meta.root.schema === home ? null : meta.root.schema, meta.root.tableName],
      up: fieldNamesOf(to),
      down,
      repeats: !!pair,
      tests: [conditions.map(describeCondition), discriminatorsOf(meta, allMetadata(em)), tag?.[1]],
    })),
  );
