import type { TableName } from '../../base/sql-types.ts';
import { comparableName } from '../../base/sql-types.ts';
import { hasDeterministicPrefix, isKnownBuiltin, isKnownDeterministic } from '../sql/builtin-functions.ts';
import { SqlAccess } from '../sql/sql-access.ts';
import type { CatalogFacts, StoredCode } from './catalog-facts.ts';

/** What the result of an expression or a view rests on. */
export interface ReadDependencies {
  /** Every table and view that it reads, at any depth. */
  readonly tables: ReadonlySet<string>;
  /** Those that a function reads, which its own text does not show. */
  readonly throughFunctions: ReadonlySet<string>;
  /** The first thing in it that depends on the time or the session, or is not known not to. */
  readonly volatileCause: string | undefined;
}

const NO_CODE: readonly StoredCode[] = [];

/** Whether the text alone shows a call to be one whose result changes by itself. */
export const isKnownVolatile = (call: string) => isKnownBuiltin(call) && !isKnownDeterministic(call);

function isDeterministicCall(name: string, { builtins, routines }: CatalogFacts): boolean {
  if (isKnownDeterministic(name)) return true;
  // A routine of the application's is judged by its body.
  return hasDeterministicPrefix(name) || (builtins.get(name) ?? routines.has(name));
}

function isOrdinaryTable({ name, schema }: TableName, { relations }: CatalogFacts): boolean {
  if (relations.has(comparableName(name))) return true;
  const system = /_schema$/i.test(schema ?? '') || /^(?:pg|pragma|sqlite)_/.test(comparableName(name));
  return !system;
}

/** The first thing that one piece of code itself does whose result can change while the tables do not. */
function volatileCauseIn(access: SqlAccess, facts: CatalogFacts): string | undefined {
  const stated = access.volatile ?? access.notUnderstood;
  if (stated !== undefined) return stated;
  if (access.writes.size > 0 || access.settings.length > 0) return 'a function that writes';
  const call = [...access.calls].find((name) => !isDeterministicCall(name, facts));
  if (call !== undefined) return `${call}()`;
  const table = [...access.reads.values()].find((one) => !isOrdinaryTable(one, facts));
  return table && `the table '${table.name}'`;
}

export function readDependenciesOf(start: SqlAccess, facts: CatalogFacts): ReadDependencies {
  const tables = new Set<string>();
  const throughFunctions = new Set<string>();
  let unsteady: string | undefined;
  const reached = new Map([[start, { inFunction: false }]]);
  const reach = (codes: readonly StoredCode[] | undefined, way: { inFunction: boolean }) => {
    for (const code of codes ?? NO_CODE) if (!reached.has(code())) reached.set(code(), way);
  };
  for (const [access, { inFunction }] of reached) {
    unsteady ??= volatileCauseIn(access, facts);
    for (const name of access.calls) reach(facts.routines.get(name), { inFunction: true });
    const read = [...access.reads.values()].map(({ name }) => comparableName(name));
    for (const table of read.filter((name) => facts.relations.has(name))) {
      tables.add(table);
      if (inFunction) throughFunctions.add(table);
      reach(facts.relations.get(table)?.definitions, { inFunction: false });
    }
  }
  return { tables, throughFunctions, volatileCause: unsteady };
}

export function viewDependenciesOf(name: string, facts: CatalogFacts): ReadDependencies {
  const access = new SqlAccess();
  for (const code of facts.relations.get(comparableName(name))?.definitions ?? NO_CODE) access.merge(code());
  return readDependenciesOf(access, facts);
}
