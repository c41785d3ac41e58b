import { type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import { suggestNames } from '../base/did-you-mean.ts';
import { showValue } from '../base/errors.ts';
import { keyColumnsOf } from '../mikro-orm/find-sql.ts';
import { type HasMetadata, isToMany, isToOne } from '../mikro-orm/metadata.ts';
import type { ErrorSubject } from './definition.ts';
import { isPrimaryKeyOf, type RelationHop, relationHops } from './relation-hops.ts';

/** The part of a path that leads to the measured rows, up to its last collection: 'posts' in 'posts.price'. */
export interface MeasureRoute {
  /** The route as text, by which measures on the same route are found. */
  readonly id: string;
  /** The joins on the way. In the first, `to` holds the owner's primary key. A route of `calculate` has none. */
  readonly hops: readonly RelationHop[];
  /** The entity whose rows are measured. */
  readonly rows: EntityMetadata;
}

/** The part of a path after its last collection, which gives one value for each measured row. */
export interface PathEnd {
  /** The joins along to-one relations. */
  readonly hops: readonly RelationHop[];
  /** The scalar property of `meta` that the path ends in. If there is none, the value is the primary key of `meta`. */
  readonly prop: EntityProperty | undefined;
  readonly meta: EntityMetadata;
}

export interface MeasurePath {
  readonly text: string;
  readonly route: MeasureRoute;
  readonly end: PathEnd;
}

export const hopsAlong = ({ route, end }: MeasurePath): RelationHop[] => [...route.hops, ...end.hops];

/** Whether SQL can read the property, as it cannot read a plain scalar with `persist: false`. */
export function isStoredProperty(prop: EntityProperty): boolean {
  return prop.persist !== false || prop.kind !== ReferenceKind.SCALAR || !!prop.formula || !!prop.fieldNameRaw;
}

type PropertiesByName = Readonly<Record<string, EntityProperty>>;

/** The properties that a path or a condition can name next: an entity's, or those of one of its embeddables. */
export function propertiesOf(meta: EntityMetadata, embedded?: EntityProperty): PropertiesByName {
  if (!embedded) return meta.properties;
  const flattened = Object.entries(embedded.embeddedProps ?? {});
  return Object.fromEntries(flattened.map(([name, prop]) => [name, meta.properties[prop.name] ?? prop]));
}

export const propertyNamed = (properties: PropertiesByName, name: string) =>
  Object.hasOwn(properties, name) ? properties[name] : undefined;

export function unknownPathPartError(
  subject: ErrorSubject,
  given: string,
  properties: PropertiesByName,
  more: readonly string[] = [],
) {
  const own = Object.entries(properties).filter(
    ([name, prop]) => isStoredProperty(prop) && !(prop.embedded && name === prop.name),
  );
  const known = [...more, ...own.map(([name]) => name)];
  const predicate = `names ${showValue(given)}, which is not a stored property${more.length > 0 ? ' or a measure' : ''}.`;
  return subject.error('UNKNOWN_PROPERTY', `${predicate} ${suggestNames(given.split('.').at(-1), known)}`, given);
}

/** Looks up each name of a dotted path, and splits it after its last collection into a route and an end. */
function followPath(orm: HasMetadata, start: EntityMetadata, text: string, subject: ErrorSubject) {
  const names = text === '*' ? [] : text.split('.');
  const hops: RelationHop[] = [];
  let [meta, rows] = [start, { names: 0, hops: 0, meta: start }];
  let last: EntityProperty | undefined;
  for (const [i, name] of names.entries()) {
    if (last && (last.kind !== ReferenceKind.EMBEDDED || last.array)) {
      const predicate = `has the path ${showValue(text)}, but nothing lies past ${showValue(names[i - 1])}. End it there.`;
      throw subject.error('UNKNOWN_PROPERTY', predicate, text);
    }
    const properties = propertiesOf(meta, last);
    last = propertyNamed(properties, name);
    if (!last || !isStoredProperty(last)) throw unknownPathPartError(subject, text, properties);
    if (!isToOne(last) && !isToMany(last)) continue;
    hops.push(...relationHops(orm, meta, last, subject));
    meta = hops[hops.length - 1].meta;
    if (isToMany(last)) rows = { names: i + 1, hops: hops.length, meta };
    last = undefined;
  }
  if (last?.kind === ReferenceKind.EMBEDDED) {
    const predicate = `has the path ${showValue(text)}, which ends in an embeddable. Name one of its properties.`;
    throw subject.error('INVALID_OPTION', predicate, text);
  }
  const route = { id: names.slice(0, rows.names).join('.'), hops: hops.slice(0, rows.hops), rows: rows.meta };
  return { text, route, end: { hops: hops.slice(rows.hops), prop: last, meta } };
}

/** Resolves a path from an owner. Throws unless it leads through a collection. */
export function pathFromOwner(
  orm: HasMetadata,
  owner: EntityMetadata,
  text: string,
  subject: ErrorSubject,
): MeasurePath {
  const path = followPath(orm, owner, text, subject);
  const { hops } = path.route;
  if (hops.length === 0) {
    const known = owner.relations.filter(isToMany).map(({ name }) => name);
    const remedy = known.length > 0 ? `Begin it with one of: ${known.join(', ')}` : 'Map one on the entity';
    throw subject.error('INVALID_OPTION', `has the path ${showValue(text)}, which has no collection. ${remedy}.`, text);
  }
  if (isPrimaryKeyOf(owner, hops[0].from)) return path;
  // The first join is on other columns than the owner's primary key, so the route must start at the owner's own table.
  const own: RelationHop = { meta: owner, from: [], to: keyColumnsOf(owner), relation: undefined };
  return { ...path, route: { ...path.route, hops: [own, ...hops] } };
}

/** Resolves a path that gives one value for each of an entity's rows. Throws if it leads through a collection. */
export function pathFromRow(orm: HasMetadata, meta: EntityMetadata, text: string, subject: ErrorSubject): MeasurePath {
  const path = followPath(orm, meta, text, subject);
  if (path.route.hops.length === 0) return path;
  const remedy = `Use aggregates(), or calculate() on ${path.route.rows.className}`;
  throw subject.error(
    'INVALID_OPTION',
    `has the path ${showValue(text)}, which leads into a collection. ${remedy}.`,
    text,
  );
}
