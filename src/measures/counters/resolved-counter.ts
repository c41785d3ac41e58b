// Resolves counters against an ORM's metadata, and refuses the measures that triggers cannot maintain.
import { type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import { showValue } from '../../base/errors.ts';
import { getOrInsert } from '../../base/maps.ts';
import { inheritanceOf } from '../../mikro-orm/compat.ts';
import { propertyOf } from '../../mikro-orm/metadata.ts';
import {
  checkPropertyIsFree,
  type Measure,
  type MeasureHost,
  type MeasureTerm,
  resolveOwnerMeasure,
} from '../measure.ts';
import { hopsAlong } from '../path.ts';
import { ScalarType } from '../scalar-type.ts';
import { type CounterDefinition, USE_AGGREGATES } from './definition.ts';

/** A counter whose paths and types are known. */
export interface ResolvedCounter extends Measure, CounterDefinition {
  /** The owner's property that stores the counter. Undefined unless its kind is `column`. */
  readonly column?: ScalarType;
}

const isExact = ({ kind }: ScalarType) => kind === 'integer' || kind === 'bigint' || kind === 'decimal';
const typeName = ({ prop }: ScalarType) => prop.columnTypes?.[0] ?? prop.type;

/** How many decimal places the type holds. A decimal with no precision holds any number. */
const decimalPlacesOf = (type: ScalarType) =>
  type.kind === 'decimal' && !typeName(type).includes('(') ? Infinity : type.scale;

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

function checkTerm(measure: Measure, { text, end, valueTypes: [type] }: MeasureTerm): void {
  const refuse = (fault: string, remedy = USE_AGGREGATES) =>
    measure.subject.error('UNSUPPORTED', `reads ${showValue(text)}, ${fault}. ${remedy}.`, text);
  if (end.prop?.formula) throw refuse('which is a formula');
  if (measure.fn !== 'sum') return;
  if (!isExact(type))
    throw refuse('a float, whose running total would drift', `Map it as a decimal. ${USE_AGGREGATES} otherwise`);
  if (type.userType && end.prop?.hasConvertToJSValueSQL) throw refuse('whose type converts it in SQL');
}

const isPlainColumn = (prop: EntityProperty) =>
  prop.kind === ReferenceKind.SCALAR &&
  prop.persist !== false &&
  !prop.formula &&
  !prop.generated &&
  !prop.primary &&
  !prop.version;

/** Finds the owner's property that has the counter's name, and checks that it can hold every value exactly. */
function columnFor(host: MeasureHost, owner: EntityMetadata, { name, subject, fn, terms }: Measure): ScalarType {
  const prop = propertyOf(owner, name);
  if (!prop || !isPlainColumn(prop)) {
    const remedy = `Give ${owner.className} an ordinary property of that name, or add storage: 'ledger'`;
    throw subject.error('UNKNOWN_PROPERTY', `has no column of its own. ${remedy}.`, name);
  }
  const column = new ScalarType(prop, host.getPlatform());
  const places = fn === 'sum' ? Math.max(...terms.map(({ valueTypes }) => decimalPlacesOf(valueTypes[0]))) : 0;
  if (isExact(column) && decimalPlacesOf(column) >= places) return column;
  const scale = places === Infinity ? 'no precision' : `a scale of ${places}`;
  const remedy = places > 0 ? `a decimal with ${scale}` : 'an integer or a bigint';
  const predicate = `has a column of type ${typeName(column)}, which cannot hold it exactly. Make that ${remedy}.`;
  throw subject.error('INVALID_OPTION', predicate, name);
}

function resolveMeasured(host: MeasureHost, owner: EntityMetadata, definition: CounterDefinition): ResolvedCounter {
  const measure = { ...definition, ...resolveOwnerMeasure(host, owner, definition) };
  for (const term of measure.terms) {
    for (const { meta } of hopsAlong(term)) checkTable(meta, definition);
    checkTerm(measure, term);
  }
  return definition.kind === 'column' ? { ...measure, column: columnFor(host, owner, measure) } : measure;
}

/** Resolves each counter once, a computed one after its inputs. Returns them in the order of their definitions. */
export function resolveCounters(
  host: MeasureHost,
  owner: EntityMetadata | undefined,
  all: readonly CounterDefinition[],
): ResolvedCounter[] {
  const resolved = new Map<string, ResolvedCounter>();
  const resolve = (definition: CounterDefinition): ResolvedCounter => {
    const { kind, from = [], compute } = definition;
    if (owner) checkTable(owner, definition);
    if (owner && kind !== 'column') checkPropertyIsFree(owner, definition);
    if (owner && definition.paths.length > 0) return resolveMeasured(host, owner, definition);
    const derivation = compute && { from: from.map(resolveByName), compute };
    return { ...definition, terms: [], resultType: undefined, ...(derivation && { derivation }) };
  };
  const resolveByName = (name: string): ResolvedCounter =>
    getOrInsert(resolved, name, () => resolve(all.find((one) => one.name === name) as CounterDefinition));
  return all.map(({ name }) => resolveByName(name));
}
