import type { EntityMetadata, Platform } from '@mikro-orm/core';
import { showValue } from '../base/errors.ts';
import type { ValueKind } from '../database/dialects/aggregate-sql.ts';
import { type HasMetadata, propertyOf, scalarPropsOf } from '../mikro-orm/metadata.ts';
import { MeasureCondition } from './condition.ts';
import { ErrorSubject, type MeasureDefinition } from './definition.ts';
import { hopsAlong, isStoredProperty, type MeasurePath, pathFromOwner, pathFromRow } from './path.ts';
import { ScalarType } from './scalar-type.ts';

/** Where measures are worked out: an ORM, as one of its EntityManagers shows it. */
export interface MeasureHost extends HasMetadata {
  getPlatform(): Platform;
}

/** One of a measure's paths. */
export interface MeasureTerm extends MeasurePath {
  readonly condition: MeasureCondition | undefined;
  /** Of the scalar that it ends in, or of each column of the key. */
  readonly valueTypes: readonly ScalarType[];
}

/** A measure in one ORM. */
export interface Measure extends MeasureDefinition {
  readonly terms: readonly MeasureTerm[];
  /** Whose type the result has. A count and raw SQL have none. */
  readonly resultType: ScalarType | undefined;
  /** Set if it is worked out from others when it is read. Its cells are those of each of them in turn. */
  readonly derivation?: MeasureDerivation;
}

export interface MeasureDerivation {
  readonly from: readonly Measure[];
  readonly compute: (...values: unknown[]) => unknown;
}

/** The measures whose cells it is made from. Where there is a derivation, each of those has one cell. */
export const baseMeasuresOf = (measure: Measure): Measure[] =>
  measure.derivation?.from.flatMap(baseMeasuresOf) ?? [measure];

export const primaryKeyTypes = (meta: EntityMetadata, platform: Platform) =>
  meta
    .getPrimaryProps()
    .flatMap(scalarPropsOf)
    .map((leaf) => new ScalarType(leaf, platform));

export const valueTypesAt = ({ end }: MeasurePath, platform: Platform) =>
  end.prop ? [new ScalarType(end.prop, platform)] : primaryKeyTypes(end.meta, platform);

function checkPathEnd({ fn, subject }: MeasureDefinition, { text, end, valueTypes: [quantity] }: MeasureTerm): void {
  if (fn === 'count') return;
  const fail = (fault: string, remedy: string) =>
    subject.error('INVALID_OPTION', `takes the ${fn} of ${showValue(text)}, ${fault}. ${remedy}.`, text);
  if (fn === 'sql') {
    if (!end.prop && end.hops.length === 0) return;
    throw subject.error('INVALID_OPTION', `is over ${showValue(text)}. End that path in a collection.`, text);
  }
  if (!end.prop) throw fail('which is rows, not a property', `Name one of ${end.meta.className}'s, or use count`);
  const type = end.prop.runtimeType === 'boolean' ? 'boolean' : end.prop.columnTypes?.[0];
  if ((fn === 'sum' || fn === 'avg') && !quantity.isSummable) {
    throw fail(`whose type is ${type}`, 'Name a property that holds numbers, or write the measure as { sql }');
  }
  if (quantity.kind === 'other') throw fail(`whose type, ${type}, has no order`, 'Write the measure as { sql }');
}

const KINDS_BY_WIDTH: readonly ValueKind[] = ['integer', 'bigint', 'decimal', 'single', 'float'];
const widthOf = ({ kind, scale }: ScalarType) => KINDS_BY_WIDTH.indexOf(kind) * 10_000 + scale;

/** The paths of one measure must give values of one type. Its result has the widest of their columns' types. */
function commonResultType(
  { fn, distinct, subject, paths }: MeasureDefinition,
  terms: readonly MeasureTerm[],
): ScalarType | undefined {
  if (fn === 'sql' || (fn === 'count' && !distinct)) return undefined;
  const typeOf = ({ end, valueTypes: [quantity] }: MeasureTerm) => {
    if (!end.prop) return end.meta.root.class;
    return quantity.userType?.constructor ?? (quantity.isSummable ? typeof quantity.readNumber('0') : quantity.kind);
  };
  if (terms.length > 1 && new Set(terms.map(typeOf)).size > 1) {
    throw subject.error(
      'INVALID_OPTION',
      `has the paths ${showValue(paths)}, whose types differ. Make a measure of each.`,
      paths,
    );
  }
  const all = terms.map(({ valueTypes: quantities }) => quantities[0]);
  return fn === 'count' ? undefined : all.reduce((widest, one) => (widthOf(one) > widthOf(widest) ? one : widest));
}

function resolveMeasure(
  host: MeasureHost,
  definition: MeasureDefinition,
  pathOf: (text: string) => MeasurePath,
): Measure {
  const { where, subject } = definition;
  const about = new ErrorSubject(subject.entity, `The 'where' of measure ${showValue(definition.name)}`);
  const terms = definition.paths.map(pathOf).map((path) => ({
    ...path,
    condition:
      where && Reflect.ownKeys(where).length > 0 ? new MeasureCondition(path.route.rows, where, about) : undefined,
    valueTypes: valueTypesAt(path, host.getPlatform()),
  }));
  for (const term of terms) checkPathEnd(definition, term);
  return { ...definition, terms, resultType: commonResultType(definition, terms) };
}

/** A value is set on the property of its measure's name, so that must be free. */
export function checkPropertyIsFree(owner: EntityMetadata, { name, subject }: MeasureDefinition): void {
  const prop = propertyOf(owner, name) ?? propertyOf(owner.root, name);
  if (prop && isStoredProperty(prop)) {
    const remedy = "Give it another name, or declare the property with 'persist: false'";
    throw subject.error('INVALID_OPTION', `has the name of a stored property. ${remedy}.`, name);
  }
  for (let above = owner.class.prototype; above; above = Object.getPrototypeOf(above)) {
    const member = Object.getOwnPropertyDescriptor(above, name);
    if (!member || member.set || (!member.get && typeof member.value !== 'function')) continue;
    throw subject.error(
      'INVALID_OPTION',
      "has the name of one of the entity's methods or getters. Give it another.",
      name,
    );
  }
}

export function resolveOwnerMeasure(host: MeasureHost, owner: EntityMetadata, definition: MeasureDefinition): Measure {
  return resolveMeasure(host, definition, (text) => pathFromOwner(host, owner, text, definition.subject));
}

export function resolveRowMeasure(host: MeasureHost, meta: EntityMetadata, definition: MeasureDefinition): Measure {
  return resolveMeasure(host, definition, (text) => pathFromRow(host, meta, text, definition.subject));
}

/** The entities whose rows a path passes or a condition joins. */
export function entitiesOnPath(path: MeasurePath & Partial<MeasureTerm>): EntityMetadata[] {
  return [path.route.rows, ...hopsAlong(path).map(({ meta }) => meta), ...(path.condition?.scanned.joins ?? [])];
}
