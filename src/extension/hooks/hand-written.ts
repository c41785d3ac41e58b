// Counts the reads of cached tables that are written with a QueryBuilder or raw SQL, and so skip the driver's `find`
// and `count`. They are never answered from memory, but show in `stats()` and `explain`.
import { Bypass } from '../../base/bypass.ts';
import { GENERATED_SQL } from '../../base/sql-types.ts';
import { parseExpression } from '../../database/sql/routine-parser.ts';
import type { OrmInternal } from '../../mikro-orm/internals.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { SqlCause } from '../../tables/context/process.ts';
import { currentScope } from '../../tables/context/scopes.ts';
import { activeTrace, traceRead } from '../../tables/context/trace.ts';
import type { HookHost } from './hook-host.ts';
import { wrapMethod } from './wrap.ts';

const HAND_WRITTEN = new Bypass('hand-written', 'the read is a QueryBuilder or raw SQL', {
  remedy: 'Use em.find(), em.count() or a finder',
});
const JOINED = new Bypass('condition', "a join to it chooses or sorts another table's rows", {
  remedy: 'To spare the join, look its keys up first, and compare the foreign key',
});
const UNSERVED = new Bypass('disabled', "the table has 'entityManager: false'", { remedy: 'Use a finder' });

/** Matches a statement that begins as a query, after any comments. */
const QUERY = /^(?:[\s(]|--.*\n|\/\*(?:[^*]|\*(?!\/))*\*\/)*(?:select|with|table)\b/i;

function tablesReadBy({ tables, database }: HookHost, sql: string): CachedTable[] {
  // Most statements name no cached table, and need not be parsed.
  if (!QUERY.test(sql) || !tables.mentionedIn(sql)) return [];
  const { reads } = parseExpression(sql, database.dialect.syntax);
  return [...new Set([...reads.values()].flatMap(({ name }) => tables.storedIn(name) ?? []))];
}

/** Adds a statement to the read that `explain` is tracing, if there is one. */
function noteStatement(sql: string, tables: readonly CachedTable[]): void {
  const causeFor = ({ name, settings }: CachedTable): [string, SqlCause] => [
    name,
    settings.entityManager ? JOINED : UNSERVED,
  ];
  activeTrace()?.read?.statements.push({ sql, entities: new Map(tables.map(causeFor)) });
}

/** Counts a bypass for each cached table that this hand-written statement reads. */
export function noteHandWritten(host: HookHost, sql: string): void {
  const tables = currentScope().rehearsal ? [] : tablesReadBy(host, sql);
  if (tables.length === 0) return;
  traceRead(() => {
    for (const { monitor } of tables) monitor.bypassed(HAND_WRITTEN);
    noteStatement(sql, tables);
  });
}

/** The SQL of a query, which a connection takes as a string, a raw fragment, or a builder of MikroORM's or knex's. */
function textOf(query: OrmInternal): string {
  return typeof query === 'string' ? query : String((query?.toRaw?.() ?? query?.toSQL?.() ?? query)?.sql);
}

/** Watches the statements on the primary and the replicas. The driver's own carry a mark in their logging options. */
export function followHandWritten(host: HookHost): void {
  const { driver } = host.orm;
  const note = (query: unknown, logging: OrmInternal) => {
    if (!logging?.[GENERATED_SQL]) noteHandWritten(host, textOf(query));
    else if (activeTrace() && !currentScope().rehearsal)
      noteStatement(textOf(query), tablesReadBy(host, textOf(query)));
  };
  for (const connection of [driver.getConnection('write'), ...(driver as OrmInternal).replicas]) {
    for (const [name, loggingAt] of Object.entries({ execute: 4, stream: 3 })) {
      if (!(name in connection)) continue;
      wrapMethod('Connection', connection, name, (original) => {
        return function (...args) {
          note(args[0], args[loggingAt]);
          return original.apply(this, args);
        };
      });
    }
  }
}
