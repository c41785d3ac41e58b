import { Bypass } from '../../base/bypass.ts';
import { castKey } from '../../base/column-types/codec.ts';
import { readKeyFields } from '../../base/column-types/key-field.ts';
import type { RowData } from '../../base/sql-types.ts';
import { requireIndex } from './lazy-indexes.ts';
import type { MemoryJoin } from './predicates.ts';

const JOIN_APART = 'Read the two tables apart';
const UNJOINABLE = new Bypass('populate', 'only the database can compare the keys of a join', { remedy: JOIN_APART });
const DANGLING = new Bypass('populate', 'a foreign key has no row that memory can match', { remedy: JOIN_APART });

const NONE: readonly RowData[] = [];

/** Whether a foreign key is null. A composite one with only some null columns has no value at all in its row. */
export const isNullForeignKey = (values: readonly unknown[]) =>
  values.includes(null) || (values.length > 1 && values.every((value) => value === undefined));

/** Returns a function that gives the target rows whose key equals a row's. It does not apply the join's `on`. */
export function joinFollower({ from, to, target, reference }: MemoryJoin): (row: RowData) => readonly RowData[] {
  const { whole } = target;
  const index = whole && requireIndex(whole, to);
  if (!whole || !index?.keys.exact || from.fields.length !== to.fields.length) throw UNJOINABLE;
  return (row) => {
    const values = readKeyFields(from.fields, row);
    if (isNullForeignKey(values) && reference !== 'required') return NONE;
    const cast = values.some((value) => value == null) ? undefined : castKey(index.codecs, values);
    if (cast === undefined || typeof cast === 'symbol') throw UNJOINABLE;
    const positions = index.keys.get(cast);
    // Either one of the tables is out of date, or the row's fate in SQL depends on the joins around it.
    if (reference && positions.length !== 1) throw DANGLING;
    return positions.map((position) => whole.data[position]);
  };
}
