import type { EntityMetadata } from '@mikro-orm/core';
import { asBypass, Bypass } from '../base/bypass.ts';
import { copyData } from '../base/copy.ts';
import type { Data } from '../base/sql.ts';
import { isPlain } from '../base/structural.ts';
import type { Binding } from '../lifecycle/binding.ts';
import { targetKeysOf } from '../mikro-orm/metadata.ts';
import { isOwnManager } from '../mikro-orm/own-manager.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { parseCondition } from './condition.ts';
import { intentOf } from './intent.ts';
import {
  type Join,
  joinsOf,
  lazyPropertyIn,
  overrulesHints,
  POPULATE_APART,
  reachCache,
  refuseJoinOptions,
  servedTable,
  withoutJoins,
} from './joins.ts';
import { type ReadOptions, refuseOptions, refuseOwnerOptions } from './options.ts';
import { arrange, parseOrder, type Term } from './order.ts';
import { admit, Reader } from './reader.ts';
import { select } from './select.ts';
import { stitch, surviving } from './stitch.ts';
import { type Substitute, Substitutes } from './substitute.ts';
import { bypassed } from './unserved.ts';

/** One call from an EntityManager to the driver. */
export interface Read {
  readonly binding: Binding;
  readonly meta: EntityMetadata;
  readonly where: unknown;
  readonly options: ReadOptions;
}

interface Selected {
  readonly reader: Reader;
  readonly rows: readonly Data[];
  readonly terms: readonly Term[];
  readonly substitutes: ReadonlyMap<Join, Substitute>;
}

const NO_SUBSTITUTES: ReadonlyMap<Join, Substitute> = new Map();

/** MikroORM loads references one by one through `init`, or by a list of keys. */
function loadsReference({ meta, where, options }: Read, { names }: KeySpec): boolean {
  const lists = (node: unknown): boolean =>
    Array.isArray(node) ? node.some(lists) : isPlain(node) && ('$in' in node || Object.values(node).some(lists));
  const referable = names.every((name) => meta.primaryKeys.includes(name) || targetKeysOf(meta).includes(name));
  return referable && (intentOf(options) === 'load' || lists(where));
}

/** The rows of a cached table that the read's condition and inner joins leave. */
async function selectRows(
  read: Read,
  table: CachedTable,
  joins: readonly Join[],
  sorted: boolean,
): Promise<Selected | Bypass> {
  const { binding, meta, where, options } = read;
  const admitted = admit(table, options);
  const clauses =
    refuseOptions(options) ?? refuseJoinOptions(binding, meta, joins, options) ?? parseCondition(table, where);
  if (clauses instanceof Bypass) return clauses;
  const terms = sorted ? parseOrder(table, options.orderBy) : [];
  if (terms instanceof Bypass) return terms;
  const lazy = lazyPropertyIn(meta, options.populate);
  if (lazy)
    return new Bypass('populate', `the lazy property '${lazy}' is populated`, {
      remedy: "Name it in the table's 'populate', and use a finder",
    });
  const uncached = joins.find((join) => join.tables.length === 0);
  if (uncached)
    return new Bypass('populate', `'${uncached.prop.name}' joins a table that is not cached`, {
      remedy: POPULATE_APART,
    });

  const opening = Reader.open(admitted, options.schema);
  const reader = opening instanceof Promise ? await opening : opening;
  let substitutes = NO_SUBSTITUTES;
  if (joins.length > 0) {
    const search = new Substitutes(binding, meta, where, options, true);
    if (!(await search.find(joins))) return [...search.refused.values()][0];
    substitutes = search.found;
  }
  const selecting = select(reader, clauses, (spec) => loadsReference(read, spec));
  const selected = selecting instanceof Promise ? await selecting : selecting;
  if (selected instanceof Bypass) return selected;
  const rows = joins.length > 0 ? await surviving(selected, joins, substitutes) : selected;
  return rows instanceof Bypass ? rows : { reader, rows, terms, substitutes };
}

async function findInMemory(read: Read, table: CachedTable, joins: readonly Join[]): Promise<Data[] | Bypass> {
  const { options } = read;
  if (options.offset != null && options.limit == null && read.binding.database.dialect.syntax !== 'postgres') {
    return new Bypass('option', 'this database may refuse an offset without a limit', { remedy: "Add a 'limit'" });
  }
  const selected = await selectRows(read, table, joins, true);
  if (selected instanceof Bypass) return selected;
  const { reader, terms, substitutes } = selected;
  if (terms.length === 0 && selected.rows.length > 1 && [...substitutes.values()].some((s) => s.terms.length > 0)) {
    return new Bypass('order', "a joined collection's order also sorts the owners", {
      remedy: "Add an 'orderBy' for the owners",
    });
  }
  const window = { limit: options.limit ?? undefined, offset: options.offset ?? undefined };
  const arranging = arrange(reader, selected.rows, terms, window);
  const arranged = arranging instanceof Promise ? await arranging : arranging;
  if (arranged instanceof Bypass) return arranged;
  const rows = arranged.map(copyData);
  const refused = joins.length > 0 && (await stitch(rows, joins, substitutes, options.em));
  if (refused) return refused;
  table.monitor.hits++;
  for (const substitute of substitutes.values()) substitute.reader.table.monitor.hits++;
  return rows;
}

/** Sends the owner's query without the joins that memory can stand in for. */
async function findWithoutJoins(read: Read, joins: readonly Join[], send: (options: ReadOptions) => Promise<Data[]>) {
  const { binding, meta, where, options } = read;
  const search = new Substitutes(binding, meta, where, options, false);
  await search.find(joins, refuseOwnerOptions(options) ?? refuseJoinOptions(binding, meta, joins, options));
  // A join that only serves a filter reads no rows of its table.
  for (const [{ tables, keyOnly }, bypass] of search.refused)
    for (const table of keyOnly ? [] : tables) bypassed(table, bypass);
  if (search.found.size === 0) return send(options);

  const populate = withoutJoins(options.populate ?? [], joins, (join) => search.found.has(join));
  const [first] = search.found.keys();
  const strategy = options.strategy && overrulesHints(binding, first, options) ? undefined : options.strategy;
  const rows = await send({ ...options, populate, strategy });
  const refused = await stitch(rows, joins, search.found, options.em).catch(asBypass);
  for (const { reader } of search.found.values()) {
    if (refused) bypassed(reader.table, refused);
    else reader.table.monitor.hits++;
  }
  return refused ? send(options) : rows;
}

/** Answers `driver.find` from memory as far as it can; `send` runs the driver's own. */
export function find(read: Read, send: (options: ReadOptions) => Promise<Data[]>): Promise<Data[]> {
  const { binding, meta, options } = read;
  const table = servedTable(binding, meta);
  if ((!table && !options.populate?.length) || isOwnManager(options.em)) return send(options);
  const joins = joinsOf(binding, meta, options.populate, options);
  const fromSql = () => (reachCache(joins) ? findWithoutJoins(read, joins, send) : send(options));
  if (!table) return fromSql();
  return findInMemory(read, table, joins)
    .catch(asBypass)
    .then((rows) => {
      if (!(rows instanceof Bypass)) return rows;
      bypassed(table, rows);
      return fromSql();
    });
}

/** As `find`, for `driver.count`. */
export function count(read: Read, send: () => Promise<number>): Promise<number> {
  const { binding, meta, options } = read;
  const table = servedTable(binding, meta);
  if (!table || isOwnManager(options.em)) return send();
  const joins = joinsOf(binding, meta, options.populate, options);
  const selecting =
    meta.compositePK && joins.length > 0 && binding.database.dialect.syntax === 'sqlite'
      ? Promise.resolve(
          new Bypass('populate', 'SQLite may refuse to count a composite key across a join', {
            remedy: "Count without 'populate'",
          }),
        )
      : selectRows(read, table, joins, false).catch(asBypass);
  return selecting.then((selected) => {
    if (selected instanceof Bypass) {
      bypassed(table, selected);
      return send();
    }
    table.monitor.hits++;
    return selected.rows.length;
  });
}
