import type { EntityManager } from '@mikro-orm/core';
import { Bypass, TOO_SLOW } from '../base/bypass.ts';
import { Reader } from '../entity-manager/reader.ts';
import { ASK, type Cast, castKey, NEVER } from '../keys/codec.ts';
import { computedKey, type Index, type IndexedRows } from '../snapshot/indexed-rows.ts';
import { answerId, type Question } from '../tables/ask.ts';
import type { CachedTable, Route } from '../tables/cached-table.ts';
import { Fetcher } from '../tables/fetcher.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { describe, readContents } from '../tables/load.ts';
import { PartialRows } from '../tables/partial-rows.ts';
import type { Held, View } from '../tables/snapshot-loader.ts';
import { heldRows, lookUpRows, requireWhole } from './by-rows.ts';
import { fallBack, fromSql } from './fallback.ts';
import type { Target } from './finder.ts';

const NO_ROWS: readonly object[] = Object.freeze([]);

export function only(spec: KeySpec, key: unknown, rows: readonly object[]): object | null {
  if (rows.length > 1) throw spec.duplicate(key, rows.length);
  return rows[0] ?? null;
}

/** The key as this index would hold it, or ASK if the index cannot be trusted to be complete. */
export function castFor(spec: KeySpec, index: Index, values: readonly unknown[]): Cast {
  if (spec.compute) {
    const cast = computedKey(values[0]);
    if (cast === ASK) throw spec.invalid(values[0], 'a string, number, Date, or an array or plain object of those');
    return cast;
  }
  const cast = castKey(index.codecs, values);
  return cast === NEVER || index.keys.exact ? cast : ASK;
}

function fromIndex(contents: IndexedRows, index: Index, cast: Cast): readonly object[] {
  return typeof cast === 'symbol' ? NO_ROWS : index.keys.get(cast).map((position) => contents.row(position));
}

/** The row for a key, if memory has it now. */
export function lookUpNow(target: Target, em: EntityManager | undefined, key: unknown): object | undefined {
  const { table, spec } = target;
  const values = spec.values(key);
  const contents = values && table.current(em);
  if (!contents) return undefined;
  const rows =
    contents instanceof PartialRows ? heldRows(target, contents, key, values) : peekRows(spec, contents, key, values);
  const row = only(spec, key, rows ?? NO_ROWS) ?? undefined;
  if (row) table.counters.hits++;
  return row;
}

function peekRows(spec: KeySpec, contents: IndexedRows, key: unknown, values: readonly unknown[]) {
  const index = contents.index(spec);
  const cast = castFor(spec, index, values);
  if (cast === ASK) return contents.answers.known.get(answerId(spec, { values, cast }));
  const rows = fromIndex(contents, index, cast);
  if (rows.length === 1) index.peeked.remember(spec.parts(key), rows[0]);
  return rows;
}

/** The rows for each key: from memory where it can vouch for them, else from the database. */
export async function lookUp(
  target: Target,
  em: EntityManager | undefined,
  keys: readonly unknown[],
): Promise<(readonly object[])[]> {
  const { table, spec } = target;
  const results = keys.map(() => NO_ROWS);
  const declared = spec.fields.map(table.declaredCodecs);
  const possible = keys.flatMap((key, at) => {
    const values = spec.values(key);
    return values && (spec.compute || castKey(declared, values) !== NEVER) ? [{ at, key, values }] : [];
  });
  if (possible.length === 0) return results;

  const route = await table.route(em);
  let contents = await reach(table, route);
  if (contents instanceof PartialRows || (!contents && !spec.compute)) {
    const found = await (contents
      ? lookUpRows(target, contents, route.transaction, possible)
      : fromSql(
          target,
          route,
          possible.map(({ values }) => values),
        ));
    possible.forEach(({ at }, i) => {
      results[at] = found[i];
    });
    return results;
  }
  contents ??= await readUncached(table, route);

  const index = contents.indexes[spec.id] ?? (await contents.prepare(spec));
  const misses: (Question & { at: number })[] = [];
  for (const { at, values } of possible) {
    const cast = castFor(spec, index, values);
    results[at] = fromIndex(contents, index, cast);
    if (keys.length === 1 && results[0].length === 1) {
      index.found.remember(spec.parts(keys[0]), Promise.resolve(results[0][0]));
    }
    if (results[at].length > 0) table.counters.hits++;
    else if (cast !== NEVER) {
      table.counters.misses++;
      if (cast === ASK || (table.settings.fallback && !spec.compute)) misses.push({ at, values, cast });
    }
  }
  if (misses.length === 0) return results;
  const found = await fallBack(target, route.target as View, route.transaction, contents, misses);
  misses.forEach(({ at }, i) => {
    results[at] = found[i];
  });
  return results;
}

/** The rows in memory for this route, loaded if need be; undefined if the read must go to SQL. */
async function reach(table: CachedTable, { target, transaction }: Route): Promise<Held | undefined> {
  const contents = target instanceof Bypass ? target : await target.contents(transaction);
  if (!(contents instanceof Bypass)) return contents;
  table.bypassed(contents);
  return undefined;
}

async function readUncached(table: CachedTable, { em, transaction }: Route): Promise<IndexedRows> {
  const fetcher = Fetcher.for(table, em, transaction);
  return readContents(table, fetcher, table.learned(em.schema) ?? (await describe(table, fetcher)), { scoped: true });
}

/** The whole table as the caller sees it, from memory or else from SQL. */
export async function contentsFor(table: CachedTable, em: EntityManager | undefined): Promise<IndexedRows> {
  requireWhole(table, 'snapshot()');
  const route = await table.route(em);
  return ((await reach(table, route)) as IndexedRows | undefined) ?? readUncached(table, route);
}

export async function listAll({ table, spec }: Target, em: EntityManager | undefined): Promise<readonly object[]> {
  requireWhole(table, 'all()');
  const route = await table.route(em);
  const contents = (await reach(table, route)) as IndexedRows | undefined;
  if (contents) {
    table.counters.hits++;
    return contents.list(spec.subset);
  }
  const { data, build } = await Fetcher.for(table, route.em, route.transaction).rows({ where: spec.where });
  return Object.freeze(data.map((_, position) => build(position)));
}

/** Loads the caller's view of a table. Rejects if it is too large; a table that goes to SQL by design is skipped. */
export async function warm(table: CachedTable, em: EntityManager | undefined): Promise<void> {
  const { target, transaction } = await table.route(em);
  if (target instanceof Bypass) return;
  const contents = await (transaction ? target.contents(transaction) : target.load());
  if (contents instanceof Bypass && contents.error) throw contents.error;
}

/** Loads the rows that EntityManager reads use, where they are not those of the finders. */
export async function warmForEntityManager(table: CachedTable): Promise<void> {
  const em = table.binding.orm.em.getContext(false);
  const options = { em, ctx: em.getTransactionContext() };
  const realm = Reader.admit(table, options);
  // A table that 'where' narrows may be too large to hold whole; its reads then go to SQL.
  if (!table.settings.entityManager || realm instanceof Bypass) return;
  const reader = await Reader.open(table, realm, options, em.schema);
  if (reader === TOO_SLOW) await table.wholeView(realm, em.schema).load();
}
