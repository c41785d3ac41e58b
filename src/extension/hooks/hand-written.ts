// Follows the reads of cached tables that are written with a QueryBuilder or raw SQL, and so skip the driver's `find`
// and `count`. They show in `stats()` and `explain`, and with `handWritten: true` their results may be kept.
import { Bypass } from '../../base/bypass.ts';
import { unique } from '../../base/lists.ts';
import { getOrInsert } from '../../base/maps.ts';
import { GENERATED_SQL } from '../../base/sql-types.ts';
import { InFlightCounter } from '../../database/in-flight-counter.ts';
import { parseExpression } from '../../database/sql/routine-parser.ts';
import type { OrmInternal, OrmMethod } from '../../mikro-orm/internals.ts';
import { type PreparedQuery, prepareQuery } from '../../mikro-orm/prepared-query.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { SqlCause } from '../../tables/context/process.ts';
import { currentScope } from '../../tables/context/scopes.ts';
import { activeTrace, traceRead } from '../../tables/context/trace.ts';
import { handWrittenBypass, SelectSlots, uncachedTableBypass } from '../entity-manager/hand-written-select.ts';
import { type HandWrittenSelect, serveSelect } from '../entity-manager/serve-select.ts';
import type { HookHost } from './hook-host.ts';
import { wrapMethod } from './wrap.ts';

const HAND_WRITTEN = handWrittenBypass(
  'the read is a QueryBuilder or raw SQL',
  "Use em.find(), em.count() or a finder, or set 'handWritten: true'",
);
const NOT_POSTGRES = handWrittenBypass("the read is a QueryBuilder or raw SQL, and 'handWritten' needs PostgreSQL");
const BELOW_EXECUTE = handWrittenBypass("the read is sent by Kysely or knex, which 'handWritten' does not cover");
const STREAM_OR_RUN = handWrittenBypass("'handWritten' keeps no stream, and no result of the method 'run'");
const JOINED = new Bypass('condition', "a join to it chooses or sorts another table's rows", {
  remedy: 'To spare the join, look its keys up first, and compare the foreign key',
});
const UNSERVED = new Bypass('disabled', "the table has 'entityManager: false'", { remedy: 'Use a finder' });

const SELDOM_REPEATED = handWrittenBypass("its values so seldom repeat that 'handWritten' has stopped keeping it");
const KEPT_METHODS = [undefined, 'all', 'get'];

/** Matches a statement that begins as a query, after any comments. */
const QUERY = /^(?:[\s(]|--.*\n|\/\*(?:[^*]|\*(?!\/))*\*\/)*(?:select|with|table)\b/i;

function namesReadBy({ tables, database }: HookHost, sql: string): string[] {
  // Most statements name no cached table, and need not be parsed.
  if (!QUERY.test(sql) || !tables.mentionedIn(sql)) return [];
  return [...parseExpression(sql, database.dialect.syntax).reads.values()].map(({ name }) => name);
}

const cachedAmong = ({ tables }: HookHost, names: readonly string[]) =>
  unique(names.flatMap((name) => tables.storedIn(name) ?? []));

/** Finds the usual reason not to keep a select, which spares writing it out and parsing it in full. */
function uncachedAmong({ tables, database }: HookHost, names: readonly string[], sql: string): string | undefined {
  const isUncached = (name: string) => !tables.storedIn(name) && database.catalog.facts?.relations.has(name);
  // A name that WITH defines may hide a table.
  return /\bwith\b/i.test(sql) ? undefined : names.find(isUncached);
}

/** Adds a statement to the read that `explain` is tracing, if there is one. */
function noteStatement(sql: string, tables: readonly CachedTable[]): void {
  const causeFor = ({ name, settings }: CachedTable): [string, SqlCause] => [
    name,
    settings.entityManager ? JOINED : UNSERVED,
  ];
  activeTrace()?.read?.statements.push({ sql, entities: new Map(tables.map(causeFor)) });
}

function countBypass(sql: string, tables: readonly CachedTable[], why: Bypass): void {
  for (const { monitor } of tables) monitor.bypassed(why);
  noteStatement(sql, tables);
}

/** Counts a bypass for each cached table that a statement reads, if it is one that is never kept. */
export function noteHandWritten(host: HookHost, sql: string, why = BELOW_EXECUTE): void {
  const tables = currentScope().rehearsal ? [] : cachedAmong(host, namesReadBy(host, sql));
  if (tables.length > 0) traceRead(() => countBypass(sql, tables, why));
}

/** The SQL of a query, which a connection takes as a string, a raw fragment, or a builder of MikroORM's or knex's. */
function textOf(query: OrmInternal): string {
  return typeof query === 'string' ? query : String((query?.toRaw?.() ?? query?.toSQL?.() ?? query)?.sql);
}

/** The statement as it will be sent. Undefined if it cannot be written, which MikroORM is left to report. */
function tryToPrepare(connection: object, query: unknown, params: unknown[]): PreparedQuery | undefined {
  try {
    return prepareQuery(connection, query, params);
  } catch {
    return undefined;
  }
}

/** The statements under way in each transaction. One that still waits for its turn is not yet known to write. */
const underWay = new WeakMap<object, InFlightCounter>();

function sendCounted(connection: object, args: OrmInternal[], original: OrmMethod) {
  const sent = original.apply(connection, args);
  return args[3] ? getOrInsert(underWay, args[3], () => new InFlightCounter()).track(sent) : sent;
}

/** Describes a call of `execute` for `serveSelect`. Undefined if it is simply to be sent, as most are. */
function selectOf(host: HookHost, slots: SelectSlots, connection: object, args: OrmInternal[], original: OrmMethod) {
  const [query, params, method = 'all', context, logging] = args;
  const text = textOf(query);
  // A `??` may stand for a table.
  const early = text.includes('??') && QUERY.test(text) ? tryToPrepare(connection, query, params) : undefined;
  const names = namesReadBy(host, early?.formatted ?? text);
  const tables = cachedAmong(host, names);
  if (tables.length === 0 || currentScope().rehearsal) return undefined;
  const uncached = uncachedAmong(host, names, text);
  const record = uncached ? undefined : slots.throttle.recordFor(text);
  if (!record?.isWorthTrying()) {
    traceRead(() => countBypass(text, tables, uncached ? uncachedTableBypass(uncached) : SELDOM_REPEATED));
    return undefined;
  }
  const prepared = early ?? tryToPrepare(connection, query, params);
  if (!prepared) return undefined;
  const { driver } = host.orm;
  const primary: OrmInternal = driver.getConnection('write');
  const onPrimary = (on: unknown, given: object | undefined) =>
    primary.execute(query, params, method, on, { ...given, [GENERATED_SQL]: true });
  return {
    sql: prepared.formatted,
    method,
    context: context ?? prepared.context,
    tables,
    signal: logging?.signal,
    record,
    hasChanged: () => driver.getPlatform().formatQuery(prepared.query, prepared.params as []) !== prepared.formatted,
    queued: !!underWay.get(context)?.count,
    send: () => sendCounted(connection, args, original),
    sendToPrimary: connection === primary ? undefined : () => onPrimary(undefined, logging),
    sendOn: (own) => onPrimary(own, undefined),
    bypassed: (why) => countBypass(text, tables, why),
  } satisfies HandWrittenSelect;
}

/** Watches the statements on the primary and the replicas. The driver's own carry a mark in their logging options. */
export function followHandWritten(host: HookHost): void {
  const { orm, database } = host;
  const supported = !!database.dialect.purityCatalog;
  const slots = host.handWritten && supported ? new SelectSlots(host) : undefined;
  const unlessKept = host.handWritten ? NOT_POSTGRES : HAND_WRITTEN;
  const note = (query: unknown, logging: OrmInternal) => {
    if (!logging?.[GENERATED_SQL]) noteHandWritten(host, textOf(query), slots ? STREAM_OR_RUN : unlessKept);
    else if (activeTrace() && !currentScope().rehearsal)
      noteStatement(textOf(query), cachedAmong(host, namesReadBy(host, textOf(query))));
  };
  const executing = (original: OrmMethod): OrmMethod =>
    function (...args) {
      if (!slots || args[4]?.[GENERATED_SQL]) {
        note(args[0], args[4]);
        return original.apply(this, args);
      }
      const keepable = KEPT_METHODS.includes(args[2]);
      if (!keepable) note(args[0], args[4]);
      const select = keepable && selectOf(host, slots, this, args, original);
      return select
        ? database.reads.track(traceRead(() => serveSelect(slots, select)))
        : sendCounted(this, args, original);
    };
  const streaming = (original: OrmMethod): OrmMethod =>
    function (...args) {
      note(args[0], args[3]);
      return original.apply(this, args);
    };
  for (const connection of [orm.driver.getConnection('write'), ...(orm.driver as OrmInternal).replicas]) {
    wrapMethod('Connection', connection, 'execute', executing);
    if ('stream' in connection) wrapMethod('Connection', connection, 'stream', streaming);
  }
}
