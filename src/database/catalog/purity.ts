// Decides whether a select is pure: whether the rows of its tables alone decide its result.
import { getOrInsert } from '../../base/maps.ts';
import { comparableName } from '../../base/sql-types.ts';
import { isKnownDeterministic, NOT_CALLS } from '../sql/builtin-functions.ts';
import { wordSet } from '../sql/lexer.ts';
import { type SelectParts, TIME_TYPES } from '../sql/select-parser.ts';
import { SqlAccess } from '../sql/sql-access.ts';
import type { CatalogFacts, PurityFacts } from './catalog-facts.ts';
import { readDependenciesOf } from './read-dependencies.ts';

/** The words of the grammar, besides `NOT_CALLS`, that come before a parenthesis and are not in the catalog. */
const GRAMMAR = wordSet('coalesce nullif greatest least trim using from both leading trailing symmetric variadic');
/** The names that the grammar has for types, beside the catalog's. An interval's text never names a moment. */
const GRAMMAR_TYPES = wordSet(
  'int integer smallint bigint real float double precision decimal dec boolean character varying interval',
);
/** These are stable only because they print values, by settings whose changes the cache follows. */
const PRINTS_JSON = /^jsonb?_(?:agg|object_agg|build_)/;
/** An enum that is no column's type can change without any table, and `timetz` takes the offset of today. */
const UNVERSIONED = /^enum_|^timetz$/;
/** The words and operators that cannot make text of times and numbers. */
const TIME_WORDS = wordSet(`
  + - * null e array at with without zone interval cast as min max coalesce least greatest timezone date_trunc date_bin
  to_date to_timestamp make_date make_timestamp make_timestamptz ${[...TIME_TYPES].join(' ')}`);
const TIME_OR_NUMBER = /^(?:date|time|int|float|numeric)/;

/** The types that the columns of this name have in the select's tables. */
export type ColumnTypes = (name: string) => readonly string[];

let made = 0;
const judges = new WeakMap<CatalogFacts, PurityJudge>();

/** Judges selects by one state of the catalog. */
export class PurityJudge {
  /** A verdict holds only for as long as the catalog's judge has the same id. */
  readonly id = made++;
  readonly #facts: CatalogFacts;
  readonly #purity: PurityFacts;
  readonly #routines = new Map<string, boolean>();
  readonly #impureOperators: PurityFacts['operators'];

  /** The facts must be from a reader that gives their `purity`. */
  static of(facts: CatalogFacts): PurityJudge {
    return getOrInsert(judges, facts, () => new PurityJudge(facts));
  }

  private constructor(facts: CatalogFacts) {
    this.#facts = facts;
    this.#purity = facts.purity as PurityFacts;
    this.#impureOperators = this.#purity.operators.filter(([, routine]) => !this.#isPureCall(routine));
  }

  /** Names the first part of the select that is not known to be pure. */
  impurityIn(parts: SelectParts, typesOf: ColumnTypes): string | undefined {
    const { routines, builtins } = this.#facts;
    // The built-in functions that take a whole row are all pure.
    const fieldCalls = [...parts.fields].filter(
      (name) =>
        (routines.has(comparableName(name)) || (parts.fromFunction && builtins.has(name))) &&
        typesOf(name).length === 0,
    );
    const call =
      [...parts.calls, ...fieldCalls].find((name) => !this.#isPureCall(name)) ??
      this.#impureOperators.find(([symbol]) => [...parts.operators].some((run) => run.includes(symbol)))?.[1];
    if (call !== undefined) return `${call}()`;
    const type = [...parts.types].find((name) => !this.#isPlainType(name));
    if (type !== undefined) return `a cast to ${type}`;
    // A same-named table comes first on the search path, and is the one that the cache has described.
    const hidden = parts.tables.find(({ name, schema }) => schema === 'public' && this.#purity.hidden.has(name));
    return hidden ? `public.${hidden.name}, which the search path hides` : clockReadIn(parts, typesOf);
  }

  #isPlainType(name: string): boolean {
    return this.#purity.plainTypes.has(name) || GRAMMAR_TYPES.has(name) || TIME_TYPES.has(name);
  }

  /** The types of the arguments are not known, so every function of this name must be pure. */
  #isPureCall(spelled: string): boolean {
    const name = comparableName(spelled);
    const isRoutine = this.#facts.routines.has(name);
    if (isRoutine && !this.#isPureRoutine(name)) return false;
    const immutable = this.#facts.builtins.get(name);
    if (immutable === undefined) return isRoutine || NOT_CALLS.has(name) || GRAMMAR.has(name);
    return immutable || PRINTS_JSON.test(name) || (isKnownDeterministic(name) && !UNVERSIONED.test(name));
  }

  /** PostgreSQL does not check that an IMMUTABLE function is so, so its body is read too. */
  #isPureRoutine(name: string): boolean {
    return getOrInsert(this.#routines, name, () => {
      const { mutable, aggregates } = this.#purity;
      const access = new SqlAccess();
      access.calls.add(name);
      for (const [aggregate, step] of aggregates) if (aggregate === name) access.calls.add(step);
      const { tables, volatileCause } = readDependenciesOf(access, this.#facts);
      return tables.size === 0 && volatileCause === undefined && ![...access.calls].some((one) => mutable.has(one));
    });
  }
}

/** Finds the ways to read the clock that call no function. */
function clockReadIn(parts: SelectParts, typesOf: ColumnTypes): string | undefined {
  const { castToTime, derived, aliases, names, types } = parts;
  const isNoText = (name: string) => {
    const columns = typesOf(name);
    if (derived && aliases.has(name)) return false;
    return columns.length > 0 ? columns.every((type) => TIME_OR_NUMBER.test(type)) : TIME_WORDS.has(name);
  };
  if (![...castToTime].every(isNoText)) return "a cast to a time of what may be text, such as 'now'";
  // A time of day gets the offset that its zone has today.
  const hasColumn = (type: string) => [...names].some((name) => typesOf(name).includes(type));
  const converts = (names.has('at') || names.has('timezone')) && (types.has('time') || hasColumn('time'));
  return converts || hasColumn('timetz') ? 'a time of day in a zone' : undefined;
}
