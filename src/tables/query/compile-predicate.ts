// Compiles a tree of predicates into one JavaScript test. The leaves are compiled in `compile-operators.ts`.
import { Bypass } from '../../base/bypass.ts';
import { pickAt } from '../../base/lists.ts';
import type { RowData } from '../../base/sql-types.ts';
import { compileColumnPredicate, type RowTest } from './compile-operators.ts';
import { joinFollower } from './follow-join.ts';
import type { GroupPredicate, MemoryJoin, Predicate, QueriedTable, RelationPredicate } from './predicates.ts';
import { matchesAll } from './predicates.ts';

const ABSENT_ROW = new Bypass('condition', 'only the database can judge the condition where a relation is empty', {
  remedy: 'Test that relation in JavaScript',
});

const ANY_ROW: RowTest = () => true;

/** Whether a predicate is true of the row of nulls that an outer join gives. Undefined if only the database can say. */
export function holdsForNulls(predicate: Predicate): boolean | undefined {
  switch (predicate.kind) {
    case 'and':
    case 'or': {
      const decisive = predicate.kind === 'or';
      const verdicts = predicate.parts.map(holdsForNulls);
      if (verdicts.includes(decisive)) return decisive;
      return verdicts.includes(undefined) ? undefined : !decisive;
    }
    case 'null':
      return !predicate.negated;
    case 'database':
      return predicate.rejectsNull ? false : undefined;
    case 'related':
      if (predicate.quantifier === 'joined') return holdsForNulls(predicate.predicate);
      // `null not in (...)` is true only if the list is empty.
      return predicate.quantifier === 'some' ? false : undefined;
    default:
      return false;
  }
}

function compileGroup(table: QueriedTable, { kind, parts }: GroupPredicate): RowTest {
  const tests = parts.map((part) => compilePredicate(table, part));
  const decisive = kind === 'or';
  return (row) => {
    for (let i = 0; i < tests.length; i++) if (tests[i](row) === decisive) return decisive;
    return !decisive;
  };
}

/**
 * Remembers the result for each value of the join's column, so that the costs of nested relations add up rather than
 * multiply.
 */
function oncePerKey({ from }: MemoryJoin, test: RowTest): RowTest {
  const known = new Map<unknown, boolean>();
  const { read } = from.fields[0];
  const keyOf = from.fields.length === 1 ? read : (row: RowData) => row;
  return (row) => {
    const key = keyOf(row);
    let met = known.get(key);
    if (met === undefined) {
      met = test(row);
      known.set(key, met);
    }
    return met;
  };
}

function compileRelated({ link, predicate, quantifier }: RelationPredicate): RowTest {
  const follow = joinFollower(link);
  const [joins, meets] = [compilePredicate(link.target, link.on), compilePredicate(link.target, predicate)];
  const forNone = quantifier === 'joined' ? holdsForNulls(predicate) : quantifier === 'none';
  return oncePerKey(link, (row) => {
    let joined = false;
    for (const target of follow(row)) {
      if (!joins(target)) continue;
      if (meets(target)) return quantifier !== 'none';
      joined = true;
    }
    if (joined) return quantifier === 'none';
    if (forNone === undefined) throw ABSENT_ROW;
    return forNone;
  });
}

/** Both this function and the test that it returns can throw a `PendingStep` or a `Bypass`. */
export function compilePredicate(table: QueriedTable, predicate: Predicate): RowTest {
  if (matchesAll(predicate)) return ANY_ROW;
  switch (predicate.kind) {
    case 'and':
    case 'or':
      return compileGroup(table, predicate);
    case 'related':
      return compileRelated(predicate);
    case 'positions': {
      const rows = new Set(pickAt(table.whole?.data ?? [], predicate.positions));
      return (row) => rows.has(row) !== predicate.negated;
    }
    case 'database': {
      const rows = table.matchInDatabase(predicate.inDatabase);
      return (row) => rows.has(row);
    }
    default:
      return compileColumnPredicate(table, predicate);
  }
}

export const filterRows = (rows: readonly RowData[], test: RowTest) => (test === ANY_ROW ? rows : rows.filter(test));
