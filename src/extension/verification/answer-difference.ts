import { isDeepStrictEqual } from 'node:util';
import type { EntityMetadata } from '@mikro-orm/core';
import { groupBy } from '../../base/maps.ts';
import { primaryKeyText } from '../../base/structural-key.ts';
import { AnswerList, AnswerRow } from './comparable-answer.ts';

/** The first place where two answers differ. */
export interface AnswerDifference {
  /** `order` if both have the same rows and only the order of a list differs. Otherwise `value`. */
  readonly kind: 'order' | 'value';
  /** Such as `[2].plan.name`. Positions are those in SQL's answer, unless only memory has the row. */
  readonly path: string;
  /** The entity of the innermost row on that path. */
  readonly meta: EntityMetadata | undefined;
  readonly memory: unknown;
  readonly sql: unknown;
}

type MaybeDifference = Omit<AnswerDifference, 'kind'> | undefined;
type Compare = (memory: unknown, sql: unknown) => MaybeDifference;

const rowIn = (value: unknown) => (value instanceof AnswerRow ? value : undefined);
const idOf = (item: unknown) => rowIn(item)?.id ?? (item instanceof AnswerList ? '' : primaryKeyText(item));
const differenceHere = (memory: unknown, sql: unknown) => ({
  path: '',
  meta: (rowIn(sql) ?? rowIn(memory))?.meta,
  memory,
  sql,
});
const prefixPath = (step: string, found: MaybeDifference) => found && { ...found, path: step + found.path };

function inRows(memory: AnswerRow, sql: AnswerRow, compare: Compare): MaybeDifference {
  for (const name in { ...sql.values, ...memory.values }) {
    const found = compare(memory.values[name], sql.values[name]);
    if (found) return prefixPath(`.${name}`, { ...found, meta: found.meta ?? sql.meta });
  }
  return undefined;
}

function byPosition({ items: ours }: AnswerList, { items: theirs }: AnswerList, compare: Compare): MaybeDifference {
  for (let i = 0; i < Math.max(ours.length, theirs.length); i++) {
    const found = compare(ours[i], theirs[i]);
    if (found)
      return prefixPath(`[${i}]`, idOf(ours[i]) === idOf(theirs[i]) ? found : differenceHere(ours[i], theirs[i]));
  }
  return undefined;
}

/** Compares two lists in any order, by pairing rows with the same primary key. A view can repeat a key. */
function byKey(memory: AnswerList, sql: AnswerList, compare: Compare): MaybeDifference {
  // A lookup of several keys gives one list per key, and those lists must keep the order of the keys.
  if (sql.items[0] instanceof AnswerList) return byPosition(memory, sql, compare);
  const unpaired = groupBy(memory.items.keys(), (i) => idOf(memory.items[i]));
  for (const [i, item] of sql.items.entries()) {
    const candidates = unpaired.get(idOf(item)) ?? [];
    const twin = candidates.findIndex((at) => !compare(memory.items[at], item));
    if (twin === -1) return prefixPath(`[${i}]`, compare(memory.items[candidates[0]], item));
    candidates.splice(twin, 1);
  }
  const [extra] = [...unpaired.values()].flat();
  return extra === undefined ? undefined : prefixPath(`[${extra}]`, differenceHere(memory.items[extra], undefined));
}

function comparerWith(inLists: typeof byKey): Compare {
  const compare: Compare = (memory, sql) => {
    if (memory instanceof AnswerRow && sql instanceof AnswerRow) return inRows(memory, sql, compare);
    if (memory instanceof AnswerList && sql instanceof AnswerList) return inLists(memory, sql, compare);
    return memory === sql || isDeepStrictEqual(memory, sql) ? undefined : differenceHere(memory, sql);
  };
  return compare;
}

const [inOrder, inAnyOrder] = [comparerWith(byPosition), comparerWith(byKey)];

export function findDifference(memory: unknown, sql: unknown): AnswerDifference | undefined {
  const first = inOrder(memory, sql);
  if (!first) return undefined;
  const lasting = inAnyOrder(memory, sql);
  return lasting ? { ...lasting, kind: 'value' } : { ...first, kind: 'order' };
}

/** Describes a difference for logs and events, without any value from the rows. */
export function describeDifference({ path, memory, sql }: AnswerDifference): string {
  const place = path || 'the answer';
  if (memory instanceof Error) return `memory throws a ${memory.name}`;
  if (memory === undefined) return `${place} is missing in memory`;
  if (sql === undefined) return `${place} is only in memory`;
  return memory instanceof AnswerRow && sql instanceof AnswerRow ? `${place} is another row` : `${place} differs`;
}
