// A counter in one ORM, and what keeps a measure from being one.
import { type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import { show } from '../../base/errors.ts';
import { inheritanceOf } from '../../mikro-orm/compat.ts';
import { propertyOf } from '../../mikro-orm/metadata.ts';
import { checkFree, type Host, type Measure, measureOfOwner, type Term } from '../measure.ts';
import { hopsAlong } from '../path.ts';
import { Quantity } from '../quantity.ts';
import { type CounterDefinition, USE_AGGREGATES } from './definition.ts';

export interface Counter extends Measure, CounterDefinition {
  /** The owner's property, for one in a column. */
  readonly column?: Quantity;
}

const isExact = ({ kind }: Quantity) => kind === 'integer' || kind === 'bigint' || kind === 'decimal';
const typeName = ({ prop }: Quantity) => prop.columnTypes?.[0] ?? prop.type;

/** A decimal column with no precision takes any number of places. */
const placesOf = (quantity: Quantity) =>
  quantity.kind === 'decimal' && !typeName(quantity).includes('(') ? Infinity : quantity.scale;

function checkTable(meta: EntityMetadata, { subject }: CounterDefinition): void {
  const isTable = !meta.virtual && !meta.view && !meta.expression;
  if (isTable && inheritanceOf(meta) !== 'tpt') return;
  const fault = isTable ? 'whose rows lie in several tables' : 'which is no table';
  throw subject.error(
    'UNSUPPORTED',
    `needs triggers on ${meta.className}, ${fault}. ${USE_AGGREGATES}.`,
    meta.className,
  );
}

function checkTerm(measure: Measure, { text, end, quantities: [quantity] }: Term): void {
  const refuse = (fault: string, remedy = USE_AGGREGATES) =>
    measure.subject.error('UNSUPPORTED', `reads ${show(text)}, ${fault}. ${remedy}.`, text);
  if (end.prop?.formula) throw refuse('which is a formula');
  if (measure.fn !== 'sum') return;
  if (!isExact(quantity))
    throw refuse('a float, whose running total would drift', `Map it as a decimal. ${USE_AGGREGATES} otherwise`);
  if (quantity.ownType && end.prop?.hasConvertToJSValueSQL) throw refuse('whose type converts it in SQL');
}

const isPlainColumn = (prop: EntityProperty) =>
  prop.kind === ReferenceKind.SCALAR &&
  prop.persist !== false &&
  !prop.formula &&
  !prop.generated &&
  !prop.primary &&
  !prop.version;

function columnFor(host: Host, owner: EntityMetadata, { name, subject, fn, terms }: Measure): Quantity {
  const prop = propertyOf(owner, name);
  if (!prop || !isPlainColumn(prop)) {
    const remedy = `Give ${owner.className} an ordinary property of that name, or add storage: 'ledger'`;
    throw subject.error('UNKNOWN_PROPERTY', `has no column of its own. ${remedy}.`, name);
  }
  const column = new Quantity(prop, host.getPlatform());
  const places = fn === 'sum' ? Math.max(...terms.map(({ quantities }) => placesOf(quantities[0]))) : 0;
  if (isExact(column) && placesOf(column) >= places) return column;
  const scale = places === Infinity ? 'no precision' : `a scale of ${places}`;
  const remedy = places > 0 ? `a decimal with ${scale}` : 'an integer or a bigint';
  const predicate = `has a column of type ${typeName(column)}, which cannot hold it exactly. Make that ${remedy}.`;
  throw subject.error('INVALID_OPTION', predicate, name);
}

function measured(host: Host, owner: EntityMetadata, definition: CounterDefinition): Counter {
  const measure = { ...definition, ...measureOfOwner(host, owner, definition) };
  for (const term of measure.terms) {
    for (const { meta } of hopsAlong(term)) checkTable(meta, definition);
    checkTerm(measure, term);
  }
  return definition.kind === 'column' ? { ...measure, column: columnFor(host, owner, measure) } : measure;
}

/** In the order of their definitions. */
export function countersOf(
  host: Host,
  owner: EntityMetadata | undefined,
  all: readonly CounterDefinition[],
): Counter[] {
  const made = new Map<string, Counter>();
  const make = (definition: CounterDefinition): Counter => {
    const { kind, from = [], compute } = definition;
    if (owner) checkTable(owner, definition);
    if (owner && kind !== 'column') checkFree(owner, definition);
    if (owner && definition.paths.length > 0) return measured(host, owner, definition);
    const derivation = compute && { from: from.map(named), compute };
    return { ...definition, terms: [], quantity: undefined, ...(derivation && { derivation }) };
  };
  const named = (name: string): Counter => {
    if (!made.has(name)) made.set(name, make(all.find((one) => one.name === name) as CounterDefinition));
    return made.get(name) as Counter;
  };
  return all.map(({ name }) => named(name));
}
