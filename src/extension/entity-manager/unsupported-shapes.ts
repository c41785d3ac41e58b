// Refuses reads whose parts memory understands, but whose combination MikroORM or the database treats specially.
import { QueryFlag } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import type { OrderAndPage, Predicate, SortTerm } from '../../tables/query/predicates.ts';
import { conjunctsOf } from '../../tables/query/predicates.ts';
import { orderBypass } from '../../tables/query/sort-keys.ts';
import type { DriverRead } from './driver-read.ts';
import type { JoinTree } from './join-tree.ts';
import { hasCursor, type RequestedPage } from './page.ts';
import { lazyPropertyIn, USE_SELECT_IN } from './populate-joins.ts';
import { isPartialChoice } from './projection.ts';

const BARE_OFFSET = new Bypass('option', 'this database may refuse an offset without a limit', {
  remedy: "Add a 'limit'",
});
export const SORTS_OWNERS = orderBypass(
  "a joined collection's order also sorts the owners",
  "Add an 'orderBy' for the owners",
);
const COMPOSITE_COUNT = new Bypass('populate', 'SQLite may refuse to count a composite key across a join', {
  remedy: "Count without 'populate'",
});
const ACROSS_COLLECTION = new Bypass('populate', 'MikroORM pages across a joined collection in a way of its own', {
  remedy: USE_SELECT_IN,
});
const REPEATED_OWNERS = new Bypass('condition', 'the condition joins a collection, which repeats its owners', {
  remedy: "Use '$some'",
});
const COMPOSITE_STREAM = new Bypass('populate', 'the read is a stream of composite keys across a join', {
  remedy: 'Use em.find()',
});
const OTHER_SCHEMA = new Bypass('option', "countBy does not keep to the entity's own schema", {
  remedy: "Give it that 'schema'",
});
export const CONVERTED_TWICE = new Bypass('condition', "MikroORM may convert a custom type's value twice there", {
  remedy: "Compare it outside 'countBy', '$some', '$none' and '$every'",
});
const MORE_THAN_A_KEY = new Bypass('condition', "in mode: 'rows', only whole rows are served, by equality on columns", {
  remedy: "Look them up by a unique key alone, or use mode: 'table'",
});

export function bypassForOffset({ host }: DriverRead, { limit, offset }: RequestedPage): Bypass | undefined {
  const isBare = offset !== undefined && limit === undefined;
  return isBare && host.database.dialect.syntax !== 'postgres' ? BARE_OFFSET : undefined;
}

export function bypassForLazyProperty({ meta, options }: DriverRead): Bypass | undefined {
  const name = lazyPropertyIn(meta, options.populate);
  const remedy = "Name it in the table's 'populate', and use a finder";
  return name ? new Bypass('populate', `the lazy property '${name}' is populated`, { remedy }) : undefined;
}

export function bypassForRowsMode(
  { options }: DriverRead,
  condition: Predicate,
  terms: readonly SortTerm[],
): Bypass | undefined {
  const isEquality = (part: Predicate) => (part.kind === 'in' || part.kind === 'null') && !part.negated;
  const plain = conjunctsOf(condition).every(isEquality) && terms.every(({ path }) => path.length === 0);
  return plain && !isPartialChoice(options) && !hasCursor(options) ? undefined : MORE_THAN_A_KEY;
}

/**
 * With a joined collection, MikroORM picks the page in a subquery, which lacks the joins' filters and sorts by `min()`.
 */
export function bypassForPage(
  { read, root, joined, conditionJoins }: JoinTree,
  { terms, limit, offset }: OrderAndPage,
): Bypass | undefined {
  const { host, meta, options } = read;
  if (limit === undefined && !offset) return undefined;
  if (options.flags?.includes(QueryFlag.DISABLE_PAGINATE)) {
    const collects = joined.some(({ populated, reference }) => populated && !reference);
    return limit === 1 && !offset && !collects ? undefined : ACROSS_COLLECTION;
  }
  const isOdd = ({ path, field, custom }: SortTerm) => {
    const prop = ((path.at(-1) as typeof root | undefined) ?? root).meta.properties[field.property];
    return custom || prop.enum || prop.fieldNames.length > 1 || prop.persist === false;
  };
  // On MariaDB, the subquery also lacks the filters of the collections that the condition joins.
  const lost = [
    ...joined.filter(({ reference }) => reference),
    ...(host.database.dialect.syntax === 'mysql' ? conditionJoins : []),
  ];
  const hides = lost.some(({ conditions }) => conditions.length > 0);
  return hides || meta.compositePK || terms.some(isOdd) ? ACROSS_COLLECTION : undefined;
}

/** A stream merges an owner's rows only for a populate join, and some versions confuse two composite keys there. */
export function bypassForStream({ read, joined }: JoinTree): Bypass | undefined {
  if (joined.some(({ parent, prop }) => parent.searchedCollections.has(prop))) return REPEATED_OWNERS;
  return read.meta.compositePK && joined.some(({ populated }) => populated) ? COMPOSITE_STREAM : undefined;
}

export function bypassForCount({ read, joined }: JoinTree): Bypass | undefined {
  const isSqlite = read.host.database.dialect.syntax === 'sqlite';
  return isSqlite && read.meta.compositePK && joined.length > 0 ? COMPOSITE_COUNT : undefined;
}

/** Unlike `count`, `countBy` counts an owner once per joined row, and prefers the caller's schema to the entity's. */
export function bypassForCountBy({ read, joined, repeatsOwners, hasConvertedValue }: JoinTree): Bypass | undefined {
  const [own, given] = [read.meta.schema, read.options.schema];
  if (own && own !== '*' && given !== own && (given || joined.length > 0)) return OTHER_SCHEMA;
  if (hasConvertedValue) return CONVERTED_TWICE;
  return repeatsOwners ? REPEATED_OWNERS : undefined;
}
