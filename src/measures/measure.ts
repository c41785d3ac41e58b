import type { EntityMetadata, Platform } from '@mikro-orm/core';
import { show } from '../base/errors.ts';
import type { Kind } from '../database/dialects/aggregation.ts';
import { type HasMetadata, leavesOf, propertyOf } from '../mikro-orm/metadata.ts';
import { Condition } from './condition.ts';
import { type Definition, Subject } from './definition.ts';
import { hopsAlong, isStored, type Path, pathFromOwner, pathFromRow } from './path.ts';
import { Quantity } from './quantity.ts';

/** Where measures are worked out: an ORM, as one of its EntityManagers shows it. */
export interface Host extends HasMetadata {
  getPlatform(): Platform;
}

/** One of a measure's paths. */
export interface Term extends Path {
  readonly condition: Condition | undefined;
  /** Of the scalar that it ends in, or of each column of the key. */
  readonly quantities: readonly Quantity[];
}

/** A measure in one ORM. */
export interface Measure extends Definition {
  readonly terms: readonly Term[];
  /** Whose type the result has. A count and raw SQL have none. */
  readonly quantity: Quantity | undefined;
  /** Set if it is worked out from others when it is read. Its cells are those of each of them in turn. */
  readonly derivation?: Derivation;
}

export interface Derivation {
  readonly from: readonly Measure[];
  readonly compute: (...values: unknown[]) => unknown;
}

/** The measures whose cells it is made from. Where there is a derivation, each of those has one cell. */
export const basesOf = (measure: Measure): Measure[] => measure.derivation?.from.flatMap(basesOf) ?? [measure];

export const keyQuantities = (meta: EntityMetadata, platform: Platform) =>
  meta
    .getPrimaryProps()
    .flatMap(leavesOf)
    .map((leaf) => new Quantity(leaf, platform));

export const quantitiesAt = ({ end }: Path, platform: Platform) =>
  end.prop ? [new Quantity(end.prop, platform)] : keyQuantities(end.meta, platform);

function checkEnd({ fn, subject }: Definition, { text, end, quantities: [quantity] }: Term): void {
  if (fn === 'count') return;
  const fail = (fault: string, remedy: string) =>
    subject.error('INVALID_OPTION', `takes the ${fn} of ${show(text)}, ${fault}. ${remedy}.`, text);
  if (fn === 'sql') {
    if (!end.prop && end.hops.length === 0) return;
    throw subject.error('INVALID_OPTION', `is over ${show(text)}. End that path in a collection.`, text);
  }
  if (!end.prop) throw fail('which is rows, not a property', `Name one of ${end.meta.className}'s, or use count`);
  const type = end.prop.runtimeType === 'boolean' ? 'boolean' : end.prop.columnTypes?.[0];
  if ((fn === 'sum' || fn === 'avg') && !quantity.addsUp) {
    throw fail(`whose type is ${type}`, 'Name a property that holds numbers, or write the measure as { sql }');
  }
  if (quantity.kind === 'other') throw fail(`whose type, ${type}, has no order`, 'Write the measure as { sql }');
}

const WIDTHS: readonly Kind[] = ['integer', 'bigint', 'decimal', 'single', 'float'];
const widthOf = ({ kind, scale }: Quantity) => WIDTHS.indexOf(kind) * 10_000 + scale;

/** The paths of one measure must give values of one type. Its result has the widest of their columns' types. */
function commonQuantity({ fn, distinct, subject, paths }: Definition, terms: readonly Term[]): Quantity | undefined {
  if (fn === 'sql' || (fn === 'count' && !distinct)) return undefined;
  const typeOf = ({ end, quantities: [quantity] }: Term) => {
    if (!end.prop) return end.meta.root.class;
    return quantity.ownType?.constructor ?? (quantity.addsUp ? typeof quantity.readNumber('0') : quantity.kind);
  };
  if (terms.length > 1 && new Set(terms.map(typeOf)).size > 1) {
    throw subject.error(
      'INVALID_OPTION',
      `has the paths ${show(paths)}, whose types differ. Make a measure of each.`,
      paths,
    );
  }
  const all = terms.map(({ quantities }) => quantities[0]);
  return fn === 'count' ? undefined : all.reduce((widest, one) => (widthOf(one) > widthOf(widest) ? one : widest));
}

function resolve(host: Host, definition: Definition, pathOf: (text: string) => Path): Measure {
  const { where, subject } = definition;
  const about = new Subject(subject.entity, `The 'where' of measure ${show(definition.name)}`);
  const terms = definition.paths.map(pathOf).map((path) => ({
    ...path,
    condition: where && Reflect.ownKeys(where).length > 0 ? new Condition(path.route.rows, where, about) : undefined,
    quantities: quantitiesAt(path, host.getPlatform()),
  }));
  for (const term of terms) checkEnd(definition, term);
  return { ...definition, terms, quantity: commonQuantity(definition, terms) };
}

/** A value is set on the property of its measure's name, so that must be free. */
export function checkFree(owner: EntityMetadata, { name, subject }: Definition): void {
  const prop = propertyOf(owner, name) ?? propertyOf(owner.root, name);
  if (prop && isStored(prop)) {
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

export function measureOfOwner(host: Host, owner: EntityMetadata, definition: Definition): Measure {
  return resolve(host, definition, (text) => pathFromOwner(host, owner, text, definition.subject));
}

export function measureOfRows(host: Host, meta: EntityMetadata, definition: Definition): Measure {
  return resolve(host, definition, (text) => pathFromRow(host, meta, text, definition.subject));
}

/** The entities whose rows a path passes or a condition joins. */
export function entitiesOf(path: Path & Partial<Term>): EntityMetadata[] {
  return [path.route.rows, ...hopsAlong(path).map(({ meta }) => meta), ...(path.condition?.mentions.joins ?? [])];
}
