import { Bypass } from '../../base/bypass.ts';
import { pick } from '../../base/lists.ts';
import type { Data } from '../../base/sql.ts';
import { compileLeaf, type Test } from './leaves.ts';
import { following } from './links.ts';
import type { Condition, Group, Link, QueriedRows, Related } from './query.ts';
import { isAlways } from './query.ts';

const ABSENT_ROW = new Bypass('condition', 'only the database can judge the condition where a relation is empty', {
  remedy: 'Test that relation in JavaScript',
});

const ANY_ROW: Test = () => true;

/** Whether a condition is true of the nulls that an outer join gives; undefined if only the database can say. */
export function holdsForNulls(condition: Condition): boolean | undefined {
  switch (condition.kind) {
    case 'and':
    case 'or': {
      const decisive = condition.kind === 'or';
      const verdicts = condition.parts.map(holdsForNulls);
      if (verdicts.includes(decisive)) return decisive;
      return verdicts.includes(undefined) ? undefined : !decisive;
    }
    case 'null':
      return !condition.negated;
    case 'asked':
      return condition.strict ? false : undefined;
    case 'related':
      if (condition.quantifier === 'joined') return holdsForNulls(condition.condition);
      // `null not in (...)` is true only if the list is empty.
      return condition.quantifier === 'some' ? false : undefined;
    default:
      return false;
  }
}

function group(table: QueriedRows, { kind, parts }: Group): Test {
  const tests = parts.map((part) => compile(table, part));
  const decisive = kind === 'or';
  return (row) => {
    for (let i = 0; i < tests.length; i++) if (tests[i](row) === decisive) return decisive;
    return !decisive;
  };
}

/** Each value of a join's column is judged once, so that nested relations cost their sum and not their product. */
function oncePerKey({ from }: Link, test: Test): Test {
  const known = new Map<unknown, boolean>();
  const { read } = from.fields[0];
  const keyOf = from.fields.length === 1 ? read : (row: Data) => row;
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

function related({ link, condition, quantifier }: Related): Test {
  const follow = following(link);
  const [joins, meets] = [compile(link.target, link.on), compile(link.target, condition)];
  const forNone = quantifier === 'joined' ? holdsForNulls(condition) : quantifier === 'none';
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

/** It, and the test that it gives, can throw `Pending` or a `Bypass`. */
export function compile(table: QueriedRows, condition: Condition): Test {
  if (isAlways(condition)) return ANY_ROW;
  switch (condition.kind) {
    case 'and':
    case 'or':
      return group(table, condition);
    case 'related':
      return related(condition);
    case 'among': {
      const rows = new Set(pick(table.whole?.data ?? [], condition.positions));
      return (row) => rows.has(row) !== condition.negated;
    }
    case 'asked': {
      const rows = table.meeting(condition.inquiry);
      return (row) => rows.has(row);
    }
    default:
      return compileLeaf(table, condition);
  }
}

export const matching = (rows: readonly Data[], test: Test) => (test === ANY_ROW ? rows : rows.filter(test));
