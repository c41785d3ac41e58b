import { comparable } from '../../base/sql.ts';
import { Access } from '../sql/access.ts';
import { isListed, isListedSteady, isOfSteadyFamily } from '../sql/functions.ts';
import type { Code, Facts } from './facts.ts';

/** What the result of an expression or a view rests on. */
export interface Reading {
  /** Every table and view that it reads, at any depth. */
  readonly tables: ReadonlySet<string>;
  /** Those that a function reads, which its own text does not show. */
  readonly throughFunctions: ReadonlySet<string>;
  /** The first thing in it that depends on the time or the session, or is not known not to. */
  readonly unsteady: string | undefined;
}

const NO_CODE: readonly Code[] = [];

/** Whether the text alone shows a call to be one whose result changes by itself. */
export const isKnownUnsteady = (call: string) => isListed(call) && !isListedSteady(call);

export function readingOf(start: Access, facts: Facts): Reading {
  const [tables, throughFunctions] = [new Set<string>(), new Set<string>()];
  let unsteady: string | undefined;
  const reached = new Map([[start, false]]);
  const reach = (code: Code, inFunction: boolean) => reached.has(code()) || reached.set(code(), inFunction);
  for (const [access, inFunction] of reached) {
    unsteady ??= access.volatile ?? access.opaque;
    if (access.writes.size > 0 || access.settings.length > 0) unsteady ??= 'a function that writes';
    for (const name of access.calls) {
      const routines = facts.routines.get(name);
      for (const code of routines ?? NO_CODE) reach(code, true);
      const builtin = isListedSteady(name) || (facts.builtins.get(name) ?? (!!routines || isOfSteadyFamily(name)));
      if (!builtin && !(facts.builtins.has(name) && isOfSteadyFamily(name))) unsteady ??= `${name}()`;
    }
    for (const { name, schema } of access.reads.values()) {
      const table = comparable(name);
      const relation = facts.relations.get(table);
      const system = /_schema$/i.test(schema ?? '') || /^(?:pg|pragma|sqlite)_/.test(table);
      if (relation ? relation.restricted : system) unsteady ??= `the table '${name}'`;
      if (!relation) continue;
      tables.add(table);
      if (inFunction) throughFunctions.add(table);
      for (const code of relation.definitions) reach(code, false);
    }
  }
  return { tables, throughFunctions, unsteady };
}

export function readingOfTable(name: string, facts: Facts): Reading {
  const access = new Access();
  for (const code of facts.relations.get(comparable(name))?.definitions ?? NO_CODE) access.add(code());
  return readingOf(access, facts);
}
