// The tables that a counter's path passes, whatever the schema.
import { type EntityManager, type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import stableStringify from 'fast-json-stable-stringify';
import { show } from '../../base/errors.ts';
import { allMetadata, isInverseOne, isToMany } from '../../mikro-orm/metadata.ts';
import type { Column } from '../../mikro-orm/selection.ts';
import { Condition } from '../condition.ts';
import type { Subject } from '../definition.ts';
import type { Hop } from '../hops.ts';
import type { Term } from '../measure.ts';
import { hopsAlong } from '../path.ts';
import type { Counter } from './counter.ts';
import { USE_AGGREGATES } from './definition.ts';
import { splitCondition } from './middle-condition.ts';
import { checkCondition, describeCondition, propsOf } from './row-condition.ts';

export interface Step {
  readonly hop: Hop;
  /** What its rows must meet to be on the way. */
  readonly conditions: readonly Condition[];
  /** Empty in the last step. */
  readonly down: readonly string[];
  readonly refers: boolean;
}

/** One path of one counter. */
export interface Way {
  readonly counter: Counter;
  readonly term: Term;
  readonly steps: readonly Step[];
  /** On the last step's rows. Ways that differ only from here on share their steps. */
  readonly condition: Condition | undefined;
  /** Of those rows: what is summed, or must not be null. */
  readonly column: Column | undefined;
  /** The conditions that have raw SQL. */
  readonly raw: readonly Condition[];
}

export const namesOf = (columns: readonly Column[]) => columns.map(({ prop, index }) => prop.fieldNames[index]);

/** Whether the hop follows a foreign key of the table before it. */
const follows = ({ relation }: Hop) =>
  !!relation && (isToMany(relation) ? relation.kind === ReferenceKind.MANY_TO_MANY : !isInverseOne(relation));

/** PostgreSQL 18 works a virtual column out when it is read, and gives a trigger null. `up` asks the catalog too. */
function checkStored(props: readonly EntityProperty[], subject: Subject): void {
  const virtual = props.find(
    ({ generated }) =>
      typeof generated === 'string' && /(\)|virtual)$/i.test(generated.trim()) && !/identity/i.test(generated),
  );
  if (!virtual) return;
  const remedy = `Make it stored. ${USE_AGGREGATES} otherwise`;
  throw subject.error(
    'UNSUPPORTED',
    `reads ${show(virtual.name)}, a virtual column, which triggers cannot see. ${remedy}.`,
    virtual.name,
  );
}

function wayOf(counter: Counter, term: Term): Way {
  const { route, end, condition } = term;
  const hops = hopsAlong(term);
  const { subject } = counter;
  const rowsAt = route.hops.length - 1;
  const steps: Step[] = [];
  let [atEnd, rising]: Condition[][] = [[], []];
  for (const [i, hop] of [...hops.entries()].reverse()) {
    const [{ relation, meta }, next, fromBelow] = [hop, hops[i + 1], rising];
    rising = [];
    const staying = (one: Condition) => {
      const [own, above] = splitCondition(one, hop, hops[i - 1], subject);
      rising.push(...above);
      return own;
    };
    const mapped =
      relation && isToMany(relation) && relation.where ? [new Condition(meta, relation.where, subject)] : [];
    const conditions = [...mapped, ...fromBelow].flatMap(staying);
    const given = i === rowsAt && condition ? staying(condition) : [];
    if (next) conditions.push(...given);
    else atEnd = given;
    steps.unshift({ hop, conditions, down: namesOf(next?.from ?? []), refers: !!next && follows(next) });
  }
  const all = [...steps.flatMap(({ conditions }) => conditions), ...atEnd];
  const column = end.prop && { prop: end.prop, index: 0 };
  const raw = all.filter((one) => checkCondition(one, subject));
  checkStored(
    [
      ...all.flatMap(propsOf),
      ...hops.flatMap(({ from, to }) => [...from, ...to].map(({ prop }) => prop)),
      ...(end.prop ? [end.prop] : []),
    ],
    subject,
  );
  return { counter, term, steps, condition: atEnd[0], column, raw };
}

/** A counter that read its own definition's columns would feed itself. */
function checkLoops({ counter, steps, condition, column }: Way, owner: EntityMetadata, all: readonly Counter[]): void {
  const read = (meta: EntityMetadata, props: readonly EntityProperty[]) =>
    meta.root.class === owner.root.class ? props : [];
  const props = [
    ...[...steps.flatMap(({ conditions }) => conditions), ...(condition ? [condition] : [])].flatMap((one) =>
      read(one.meta, propsOf(one)),
    ),
    ...read(steps[steps.length - 1].hop.meta, column ? [column.prop] : []),
  ];
  const own = props.find(({ name }) => all.some((one) => one.column && one.name === name));
  if (!own) return;
  const remedy = `Lead its path to the rows that ${own.name} counts. ${USE_AGGREGATES} otherwise`;
  throw counter.subject.error(
    'UNSUPPORTED',
    `reads the counter ${show(own.name)} of the same definition. ${remedy}.`,
    own.name,
  );
}

export function waysOf(owner: EntityMetadata, counters: readonly Counter[]): Way[] {
  const ways = counters.flatMap((counter) => counter.terms.map((term) => wayOf(counter, term)));
  for (const way of ways) checkLoops(way, owner, counters);
  return ways;
}

function discriminatorsOf(meta: EntityMetadata, all: readonly EntityMetadata[]): unknown {
  if (!meta.root.discriminatorColumn) return null;
  const isKind = (other: EntityMetadata) => other.class === meta.class || other.class?.prototype instanceof meta.class;
  return all.flatMap((other) => (isKind(other) ? (other.discriminatorValue ?? []) : [])).sort();
}

/** Equal for steps that do the same. `home` is the owner's declared schema. */
export const describeSteps = (em: EntityManager, steps: readonly Step[], home: string | undefined) =>
  stableStringify(
    steps.map(({ hop: { meta, to, pair, tag }, conditions, down }) => ({
      table: [meta.root.schema === home ? null : meta.root.schema, meta.root.tableName],
      up: namesOf(to),
      down,
      repeats: !!pair,
      tests: [conditions.map(describeCondition), discriminatorsOf(meta, allMetadata(em)), tag?.[1]],
    })),
  );
