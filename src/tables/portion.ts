// Which of a shared snapshot's rows one caller's filters let it see.
import { asBypass } from '../base/bypass.ts';
import { castKey } from '../base/column-types/codec.ts';
import { atOnce } from '../base/maybe-async.ts';
import type { DeclaredTable } from './declared-table.ts';
import { ownCondition, unaided } from './own-condition.ts';
import { candidates, inScanOrder, unlessLacking } from './query/candidates.ts';
import { compile } from './query/condition.ts';
import { indexOf } from './query/kept.ts';
import { castKeys } from './query/leaves.ts';
import { settle } from './query/pending.ts';
import { type Condition, conjuncts } from './query/query.ts';
import { selfReferences } from './sharing.ts';
import type { IndexedRows } from './snapshot/indexed-rows.ts';

/** Finds the row that has a primary key, where memory can compare that. */
function byPrimaryKey({ keys, meta }: DeclaredTable, rows: IndexedRows) {
  const spec = keys.forColumns(meta.primaryKeys);
  const index = rows.index(spec);
  return (values: readonly unknown[]): number | undefined => {
    const cast = castKey(index.codecs, values);
    const positions = typeof cast === 'symbol' || !index.keys.exact ? [] : index.keys.get(cast);
    return positions.length === 1 ? positions[0] : undefined;
  };
}

/** The index's own list for the narrowest equality with one value, as the usual tenant filter has. */
function listedBy(rows: IndexedRows, condition: Condition): readonly number[] | undefined {
  const lists = conjuncts(condition).flatMap((part) => {
    if (part.kind !== 'in' || part.negated || part.keys.length !== 1) return [];
    const [casts, { keys }] = [castKeys(part, rows.codecs), rows.index(part.spec)];
    return casts && keys.exact ? [keys.get(casts[0])] : [];
  });
  return lists.sort((a, b) => a.length - b.length)[0];
}

function meeting(table: DeclaredTable, rows: IndexedRows, condition: Condition): readonly number[] {
  const queried = unaided(table, rows);
  const test = compile(queried, condition);
  const listed = listedBy(rows, condition);
  if (listed) {
    const met = listed.filter((position) => test(rows.data[position]));
    return met.length === listed.length ? listed : met;
  }
  const found = unlessLacking(candidates(queried, condition));
  if (found && found.size * 4 < rows.size)
    return Array.from(inScanOrder(found)).filter((position) => test(rows.data[position]));
  const positions: number[] = [];
  for (let position = 0; position < rows.size; position++) if (test(rows.data[position])) positions.push(position);
  return positions;
}

/** A reference to a row that the filters hide reads as null, or hides its owner. Such a row cannot be shared. */
function isClosed(table: DeclaredTable, rows: IndexedRows, positions: readonly number[]): boolean {
  const references = selfReferences(table);
  if (references.length === 0) return true;
  const [visible, at] = [new Set<number | undefined>(positions), byPrimaryKey(table, rows)];
  return references.every(({ name }) => {
    const [{ read }] = table.keys.forColumns([name]).fields;
    return positions
      .map((position) => read(rows.data[position]))
      .every((key) => key === null || visible.has(at([key])));
  });
}

/** Builds the indexes that `visiblePositions` will use, which on a large table would block the event loop there. */
export async function preparePortions(table: DeclaredTable, rows: IndexedRows, conditions: readonly object[]) {
  const condition = ownCondition(table, conditions);
  if (!condition) return;
  const build = () => {
    for (const part of conjuncts(condition)) if (part.kind === 'in' && !part.negated) indexOf(rows, part.spec);
    if (selfReferences(table).length > 0) indexOf(rows, table.keys.forColumns(table.meta.primaryKeys));
    return listedBy(rows, condition) ?? candidates({ ...unaided(table, rows), whole: rows }, condition);
  };
  // What only the database can say is found out again there.
  await Promise.resolve()
    .then(() => settle(build))
    .catch(asBypass);
}

/** In the snapshot's order. Undefined if only the database can say what the caller sees. */
export function visiblePositions(table: DeclaredTable, rows: IndexedRows, conditions: readonly object[]) {
  const condition = ownCondition(table, conditions);
  const positions = condition && atOnce(() => meeting(table, rows, condition));
  return positions && isClosed(table, rows, positions) ? positions : undefined;
}
