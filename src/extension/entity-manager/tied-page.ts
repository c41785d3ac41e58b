// Tells a harmless mismatch from a wrong answer: two pages may differ only in which of the tied rows they contain.
import type { RowData } from '../../base/sql-types.ts';
import { findDifference } from '../verification/answer-difference.ts';
import { type AnswerRow, answerFromDriverRow, EntityList } from '../verification/comparable-answer.ts';
import type { DriverRead } from './driver-read.ts';
import { isFindOne } from './intent.ts';
import { orderEndingWithKey, requestedPage } from './page.ts';
import type { ReadOptions } from './read-options.ts';

const UNPAGED = Object.fromEntries(
  ['limit', 'offset', 'first', 'last', 'before', 'after'].map((name) => [name, undefined]),
);

/**
 * Maps each row's id to the position at which its group of tied rows begins. `up` and `down` have the same order,
 * except that each group of ties is reversed.
 */
function tieGroupsOf(up: readonly AnswerRow[], down: readonly AnswerRow[]): Map<string, number> {
  const [ups, downs] = [up, down].map((rows) => [...new Set(rows.map(({ id }) => id))]);
  const positions = new Map(ups.map((id, i) => [id, i]));
  const places = new Map<string, number>();
  for (let start = 0; start < ups.length; ) {
    const end = Math.max(start, positions.get(downs[start]) ?? 0) + 1;
    for (const id of ups.slice(start, end)) places.set(id, start);
    start = end;
  }
  return places;
}

/**
 * Only the database knows which values tie, so `find` sorts the differing rows twice: by key ascending, and descending.
 */
export async function isTiedPage(
  read: DriverRead,
  { memory, sql }: { memory: unknown; sql: unknown },
  find: (where: unknown, options: ReadOptions) => Promise<RowData[]>,
): Promise<boolean> {
  const { meta, where, options } = read;
  const page = requestedPage(read);
  const isPaged = page.limit != null || !!page.offset || isFindOne(options);
  if (!isPaged || !(memory instanceof EntityList && sql instanceof EntityList)) return false;
  const [ours, theirs] = [memory.rows, sql.rows];
  if (ours.length !== theirs.length) return false;
  const pairs = ours.map((row, i) => [row, theirs[i]]).filter(([a, b]) => findDifference(a, b)?.kind === 'value');

  const among = { $and: [where ?? {}, page.where ?? {}, { $or: pairs.flat().map(({ key }) => key) }] };
  const sorted = async (direction: string) => {
    const orderBy = orderEndingWithKey(meta, page.orderBy, direction);
    return (await find(among, { ...options, ...UNPAGED, orderBy })).map((row) => answerFromDriverRow(meta, row));
  };
  const up = await sorted('asc');
  const places = tieGroupsOf(up, await sorted('desc'));
  const ids = up.map(({ id }) => id);
  const isReal = (row: AnswerRow, id = row.id) =>
    up.some((one, i) => ids[i] === id && findDifference(row, one)?.kind !== 'value');
  return pairs.every(([a, b]) => places.get(a.id) === places.get(b.id) && isReal(a));
}
