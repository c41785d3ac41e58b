// Resolves the definition of a measure against one ORM's metadata, and checks that its paths suit its function.
import type { EntityMetadata, Platform } from '@mikro-orm/core';
import { showValue } from '../base/errors.ts';
import type { ValueKind } from '../database/dialects/aggregate-sql.ts';
import { type HasMetadata, propertyOf, scalarPropsOf } from '../mikro-orm/metadata.ts';
import { MeasureCondition } from './condition.ts';
import { ErrorSubject, type MeasureDefinition } from './definition.ts';
import { hopsAlong, isStoredProperty, type MeasurePath, pathFromOwner, pathFromRow } from './path.ts';
import { ScalarType } from './scalar-type.ts';

/** What resolving a measure needs of an ORM. Any of its EntityManagers will do. */
export interface MeasureHost extends HasMetadata {
  getPlatform(): Platform;
}

/** One path of a measure, with the measure's condition as it applies to that path's rows. */
export interface MeasureTerm extends MeasurePath {
  readonly condition: MeasureCondition | undefined;
  /** The type of the scalar that the path ends in or, if it ends in an entity, of each column of its primary key. */
  readonly valueTypes: readonly ScalarType[];
}

/** A measure that has been resolved in one ORM. */
export interface Measure extends MeasureDefinition {
  readonly terms: readonly MeasureTerm[];
  /** The type of the result. Undefined for a count and for raw SQL. */
  readonly resultType: ScalarType | undefined;
  /** Set if the value is computed in JavaScript from other measures. Its cells are then theirs, one after another. */
  readonly derivation?: MeasureDerivation;
}

export interface MeasureDerivation {
  readonly from: readonly Measure[];
  readonly compute: (...values: unknown[]) => unknown;
}

/**
 * Lists the measures that SQL must read for this one: itself, or all that it is derived from. In the second case each
 * of them has one cell.
 */
export const baseMeasuresOf = (measure: Measure): Measure[] =>
  measure.derivation?.from.flatMap(baseMeasuresOf) ?? [measure];

export const primaryKeyTypes = (meta: EntityMetadata, platform: Platform) =>
  meta
    .getPrimaryProps()
    .flatMap(scalarPropsOf)
    .map((leaf) => new ScalarType(leaf, platform));

export const valueTypesAt = ({ end }: MeasurePath, platform: Platform) =>
  end.prop ? [new ScalarType(end.prop, platform)] : primaryKeyTypes(end.meta, platform);

function checkPathEnd({ fn, subject }: MeasureDefinition, { text, end, valueTypes: [valueType] }: MeasureTerm): void {
  if (fn === 'count') return;
  const fail = (fault: string, remedy: string) =>
    subject.error('INVALID_OPTION', `takes the ${fn} of ${showValue(text)}, ${fault}. ${remedy}.`, text);
  if (fn === 'sql') {
    if (!end.prop && end.hops.length === 0) return;
    throw subject.error('INVALID_OPTION', `is over ${showValue(text)}. End that path in a collection.`, text);
  }
  if (!end.prop) throw fail('which is rows, not a property', `Name one of ${end.meta.className}'s, or use count`);
  const type = end.prop.runtimeType === 'boolean' ? 'boolean' : end.prop.columnTypes?.[0];
  if ((fn === 'sum' || fn === 'avg') && !valueType.isSummable) {
    throw fail(`whose type is ${type}`, 'Name a property that holds numbers, or write the measure as { sql }');
  }
  if (valueType.kind === 'other') throw fail(`whose type, ${type}, has no order`, 'Write the measure as { sql }');
}

const KINDS_BY_WIDTH: readonly ValueKind[] = ['integer', 'bigint', 'decimal', 'single', 'float'];
const widthOf = ({ kind, scale }: ScalarType) => KINDS_BY_WIDTH.indexOf(kind) * 10_000 + scale;

/** Gives the widest type that a measure's paths end in. Throws if their values are not of one JavaScript type. */
function commonResultType(
  { fn, distinct, subject, paths }: MeasureDefinition,
  terms: readonly MeasureTerm[],
): ScalarType | undefined {
  if (fn === 'sql' || (fn === 'count' && !distinct)) return undefined;
  const typeOf = ({ end, valueTypes: [valueType] }: MeasureTerm) => {
    if (!end.prop) return end.meta.root.class;
    return (
      valueType.userType?.constructor ?? (valueType.isSummable ? typeof valueType.readNumber('0') : valueType.kind)
    );
  };
  if (terms.length > 1 && new Set(terms.map(typeOf)).size > 1) {
    throw subject.error(
      'INVALID_OPTION',
      `has the paths ${showValue(paths)}, whose types differ. Make a measure of each.`,
      paths,
    );
  }
  const all = terms.map(({ valueTypes }) => valueTypes[0]);
  return fn === 'count' ? undefined : all.reduce((widest, one) => (widthOf(one) > widthOf(widest) ? one : widest));
}

function resolveMeasure(
  host: MeasureHost,
  definition: MeasureDefinition,
  pathOf: (text: string) => MeasurePath,
): Measure {
  const { where, subject } = definition;
  const whereSubject = new ErrorSubject(subject.entity, `The 'where' of measure ${showValue(definition.name)}`);
  const terms = definition.paths.map(pathOf).map((path) => ({
    ...path,
    condition:
      where && Reflect.ownKeys(where).length > 0
        ? new MeasureCondition(path.route.rows, where, whereSubject)
        : undefined,
    valueTypes: valueTypesAt(path, host.getPlatform()),
  }));
  for (const term of terms) checkPathEnd(definition, term);
  return { ...definition, terms, resultType: commonResultType(definition, terms) };
}

/** Throws if the entity has another use for the measure's name, since `populate` and `find` set that property. */
export function checkPropertyIsFree(owner: EntityMetadata, { name, subject }: MeasureDefinition): void {
  const prop = propertyOf(owner, name) ?? propertyOf(owner.root, name);
  if (prop && isStoredProperty(prop)) {
    const remedy = "Give it another name, or declare the property with 'persist: false'";
    throw subject.error('INVALID_OPTION', `has the name of a stored property. ${remedy}.`, name);
  }
  for (let prototype = owner.class.prototype; prototype; prototype = Object.getPrototypeOf(prototype)) {
    const member = Object.getOwnPropertyDescriptor(prototype, name);
    if (!member || member.set || (!member.get && typeof member.value !== 'function')) continue;
    throw subject.error(
      'INVALID_OPTION',
      "has the name of one of the entity's methods or getters. Give it another.",
      name,
    );
  }
}

/** Resolves a measure whose paths lead through an owner's collections. */
export function resolveOwnerMeasure(host: MeasureHost, owner: EntityMetadata, definition: MeasureDefinition): Measure {
  return resolveMeasure(host, definition, (text) => pathFromOwner(host, owner, text, definition.subject));
}

/** Resolves a measure of `calculate`, whose paths give one value for each of an entity's rows. */
export function resolveRowMeasure(host: MeasureHost, meta: EntityMetadata, definition: MeasureDefinition): Measure {
  return resolveMeasure(host, definition, (text) => pathFromRow(host, meta, text, definition.subject));
}

/** Lists the entities that a path passes through, and those that its condition joins. */
export function entitiesOnPath(path: MeasurePath & Partial<MeasureTerm>): EntityMetadata[] {
  return [path.route.rows, ...hopsAlong(path).map(({ meta }) => meta), ...(path.condition?.scanned.joins ?? [])];
}
