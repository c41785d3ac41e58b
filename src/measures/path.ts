import { type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import { choices } from '../base/choices.ts';
import { show } from '../base/errors.ts';
import { type HasMetadata, isToMany, isToOne } from '../mikro-orm/metadata.ts';
import { keyColumnsOf } from '../mikro-orm/selection.ts';
import type { Subject } from './definition.ts';
import { type Hop, hopsOf, isKeyOf } from './hops.ts';

/** The way to the rows that are measured. */
export interface Route {
  /** Equal for equal routes. */
  readonly id: string;
  /** From an owner, the first one's `to` holds the owner's primary key. In `calculate` there are none. */
  readonly hops: readonly Hop[];
  readonly rows: EntityMetadata;
}

/** What is taken from each of those rows. */
export interface End {
  /** Along to-one relations. */
  readonly hops: readonly Hop[];
  /** A scalar of the entity that they lead to. Without one, it is that entity's primary key. */
  readonly prop: EntityProperty | undefined;
  readonly meta: EntityMetadata;
}

export interface Path {
  readonly text: string;
  readonly route: Route;
  readonly end: End;
}

export const hopsAlong = ({ route, end }: Path): Hop[] => [...route.hops, ...end.hops];

/** Whether the database has a value for it. */
export function isStored(prop: EntityProperty): boolean {
  return prop.persist !== false || prop.kind !== ReferenceKind.SCALAR || !!prop.formula || !!prop.fieldNameRaw;
}

type Members = Readonly<Record<string, EntityProperty>>;

/** The properties that a path or a condition can name next: an entity's, or those of one of its embeddables. */
export function membersOf(meta: EntityMetadata, embedded?: EntityProperty): Members {
  if (!embedded) return meta.properties;
  const flattened = Object.entries(embedded.embeddedProps ?? {});
  return Object.fromEntries(flattened.map(([name, prop]) => [name, meta.properties[prop.name] ?? prop]));
}

export const memberOf = (members: Members, name: string) => (Object.hasOwn(members, name) ? members[name] : undefined);

export function unknownMember(subject: Subject, given: string, members: Members, more: readonly string[] = []) {
  const own = Object.entries(members).filter(
    ([name, prop]) => isStored(prop) && !(prop.embedded && name === prop.name),
  );
  const known = [...more, ...own.map(([name]) => name)];
  const predicate = `names ${show(given)}, which is not a stored property${more.length > 0 ? ' or a measure' : ''}.`;
  return subject.error('UNKNOWN_PROPERTY', `${predicate} ${choices(given.split('.').at(-1), known)}`, given);
}

/** The hops along a path, and how many of its names and hops lead to its last collection. */
function follow(orm: HasMetadata, start: EntityMetadata, text: string, subject: Subject) {
  const names = text === '*' ? [] : text.split('.');
  const hops: Hop[] = [];
  let [meta, rows] = [start, { names: 0, hops: 0, meta: start }];
  let last: EntityProperty | undefined;
  for (const [i, name] of names.entries()) {
    if (last && (last.kind !== ReferenceKind.EMBEDDED || last.array)) {
      const predicate = `has the path ${show(text)}, but nothing lies past ${show(names[i - 1])}. End it there.`;
      throw subject.error('UNKNOWN_PROPERTY', predicate, text);
    }
    const members = membersOf(meta, last);
    last = memberOf(members, name);
    if (!last || !isStored(last)) throw unknownMember(subject, text, members);
    if (!isToOne(last) && !isToMany(last)) continue;
    hops.push(...hopsOf(orm, meta, last, subject));
    meta = hops[hops.length - 1].meta;
    if (isToMany(last)) rows = { names: i + 1, hops: hops.length, meta };
    last = undefined;
  }
  if (last?.kind === ReferenceKind.EMBEDDED) {
    const predicate = `has the path ${show(text)}, which ends in an embeddable. Name one of its properties.`;
    throw subject.error('INVALID_OPTION', predicate, text);
  }
  const route = { id: names.slice(0, rows.names).join('.'), hops: hops.slice(0, rows.hops), rows: rows.meta };
  return { text, route, end: { hops: hops.slice(rows.hops), prop: last, meta } };
}

/** A path that leads through an owner's collections. */
export function pathFromOwner(orm: HasMetadata, owner: EntityMetadata, text: string, subject: Subject): Path {
  const path = follow(orm, owner, text, subject);
  const { hops } = path.route;
  if (hops.length === 0) {
    const known = owner.relations.filter(isToMany).map(({ name }) => name);
    const remedy = known.length > 0 ? `Begin it with one of: ${known.join(', ')}` : 'Map one on the entity';
    throw subject.error('INVALID_OPTION', `has the path ${show(text)}, which has no collection. ${remedy}.`, text);
  }
  if (isKeyOf(owner, hops[0].from)) return path;
  // Only the owner's own row can say what its key stands for.
  const own: Hop = { meta: owner, from: [], to: keyColumnsOf(owner), relation: undefined };
  return { ...path, route: { ...path.route, hops: [own, ...hops] } };
}

/** A path that gives one value for each of an entity's rows. */
export function pathFromRow(orm: HasMetadata, meta: EntityMetadata, text: string, subject: Subject): Path {
  const path = follow(orm, meta, text, subject);
  if (path.route.hops.length === 0) return path;
  const remedy = `Use aggregates(), or calculate() on ${path.route.rows.className}`;
  throw subject.error('INVALID_OPTION', `has the path ${show(text)}, which leads into a collection. ${remedy}.`, text);
}
