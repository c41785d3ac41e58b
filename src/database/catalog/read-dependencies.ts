import type { TableName } from '../../base/sql-types.ts';
import { comparableName } from '../../base/sql-types.ts';
import { hasDeterministicPrefix, isKnownBuiltin, isKnownDeterministic } from '../sql/builtin-functions.ts';
import { SqlAccess } from '../sql/sql-access.ts';
import type { CatalogFacts, StoredCode } from './catalog-facts.ts';

/** What the result of an expression or a view depends on. */
export interface ReadDependencies {
  /** Every table and view that is read, at any depth. */
  readonly tables: ReadonlySet<string>;
  /** The tables that are read inside a function, and so do not appear in the expression's own text. */
  readonly throughFunctions: ReadonlySet<string>;
  /** Names the first part that depends on the time or the session, or that is not known to be deterministic. */
  readonly volatileCause: string | undefined;
}

const NO_CODE: readonly StoredCode[] = [];

/** Whether a function is known by its name alone to depend on the time, the session or chance. */
export const isKnownVolatile = (call: string) => isKnownBuiltin(call) && !isKnownDeterministic(call);

function isDeterministicCall(name: string, { builtins, routines }: CatalogFacts): boolean {
  if (isKnownDeterministic(name)) return true;
  // A function of the application's passes here, as its body is analysed separately.
  return hasDeterministicPrefix(name) || (builtins.get(name) ?? routines.has(name));
}

/** False for a system table, whose rows change without any write that the cache could see. */
function isOrdinaryTable({ name, schema }: TableName, { relations }: CatalogFacts): boolean {
  if (relations.has(comparableName(name))) return true;
  const system = /_schema$/i.test(schema ?? '') || /^(?:pg|pragma|sqlite)_/.test(comparableName(name));
  return !system;
}

/** Names the first part of one piece of code whose result can change while the tables do not. It follows no calls. */
function volatileCauseIn(access: SqlAccess, facts: CatalogFacts): string | undefined {
  const stated = access.volatile ?? access.notUnderstood;
  if (stated !== undefined) return stated;
  if (access.writes.size > 0 || access.settings.length > 0) return 'a function that writes';
  const call = [...access.calls].find((name) => !isDeterministicCall(name, facts));
  if (call !== undefined) return `${call}()`;
  const table = [...access.reads.values()].find((one) => !isOrdinaryTable(one, facts));
  return table && `the table '${table.name}'`;
}

/** Follows the functions and views that some SQL uses, to any depth. */
export function readDependenciesOf(start: SqlAccess, facts: CatalogFacts): ReadDependencies {
  const tables = new Set<string>();
  const throughFunctions = new Set<string>();
  let volatileCause: string | undefined;
  const reached = new Map([[start, { inFunction: false }]]);
  const reach = (codes: readonly StoredCode[] | undefined, way: { inFunction: boolean }) => {
    for (const code of codes ?? NO_CODE) if (!reached.has(code())) reached.set(code(), way);
  };
  for (const [access, { inFunction }] of reached) {
    volatileCause ??= volatileCauseIn(access, facts);
    for (const name of access.calls) reach(facts.routines.get(name), { inFunction: true });
    const read = [...access.reads.values()].map(({ name }) => comparableName(name));
    for (const table of read.filter((name) => facts.relations.has(name))) {
      tables.add(table);
      if (inFunction) throughFunctions.add(table);
      reach(facts.relations.get(table)?.definitions, { inFunction: false });
    }
  }
  return { tables, throughFunctions, volatileCause };
}

export function viewDependenciesOf(name: string, facts: CatalogFacts): ReadDependencies {
  const access = new SqlAccess();
  for (const code of facts.relations.get(comparableName(name))?.definitions ?? NO_CODE) access.merge(code());
  return readDependenciesOf(access, facts);
}
