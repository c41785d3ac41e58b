import { isDeepStrictEqual } from 'node:util';
import type { EntityMetadata } from '@mikro-orm/core';
import { keyText } from '../../base/structural.ts';
import { List, Row } from './answer.ts';

/** The first place where two answers differ. */
export interface Difference {
  /** `order` if they have the same rows, and only some list has them in another order. */
  readonly kind: 'order' | 'value';
  /** Such as `[2].plan.name`. A position is that in SQL's answer, unless only memory has the row. */
  readonly path: string;
  /** The entity of the innermost row on that path. */
  readonly meta: EntityMetadata | undefined;
  readonly memory: unknown;
  readonly sql: unknown;
}

type Found = Omit<Difference, 'kind'> | undefined;
type Compare = (memory: unknown, sql: unknown) => Found;

const rowIn = (value: unknown) => (value instanceof Row ? value : undefined);
const idOf = (item: unknown) => rowIn(item)?.id ?? (item instanceof List ? '' : keyText(item));
const here = (memory: unknown, sql: unknown) => ({ path: '', meta: (rowIn(sql) ?? rowIn(memory))?.meta, memory, sql });
const below = (step: string, found: Found) => found && { ...found, path: step + found.path };

function inRows(memory: Row, sql: Row, compare: Compare): Found {
  for (const name in { ...sql.values, ...memory.values }) {
    const found = compare(memory.values[name], sql.values[name]);
    if (found) return below(`.${name}`, { ...found, meta: found.meta ?? sql.meta });
  }
  return undefined;
}

function byPosition({ items: ours }: List, { items: theirs }: List, compare: Compare): Found {
  for (let i = 0; i < Math.max(ours.length, theirs.length); i++) {
    const found = compare(ours[i], theirs[i]);
    if (found) return below(`[${i}]`, idOf(ours[i]) === idOf(theirs[i]) ? found : here(ours[i], theirs[i]));
  }
  return undefined;
}

/** Pairs rows by their keys, which a view can repeat. */
function byKey(memory: List, sql: List, compare: Compare): Found {
  // The lists of several keys come in the order of those.
  if (sql.items[0] instanceof List) return byPosition(memory, sql, compare);
  const unpaired = new Map<string, number[]>();
  for (const [i, item] of memory.items.entries()) {
    const id = idOf(item);
    unpaired.set(id, (unpaired.get(id) ?? []).concat(i));
  }
  for (const [i, item] of sql.items.entries()) {
    const candidates = unpaired.get(idOf(item)) ?? [];
    const twin = candidates.findIndex((at) => !compare(memory.items[at], item));
    if (twin === -1) return below(`[${i}]`, compare(memory.items[candidates[0]], item));
    candidates.splice(twin, 1);
  }
  const [extra] = [...unpaired.values()].flat();
  return extra === undefined ? undefined : below(`[${extra}]`, here(memory.items[extra], undefined));
}

function comparing(inLists: typeof byKey): Compare {
  const compare: Compare = (memory, sql) => {
    if (memory instanceof Row && sql instanceof Row) return inRows(memory, sql, compare);
    if (memory instanceof List && sql instanceof List) return inLists(memory, sql, compare);
    return memory === sql || isDeepStrictEqual(memory, sql) ? undefined : here(memory, sql);
  };
  return compare;
}

const [inOrder, inAnyOrder] = [comparing(byPosition), comparing(byKey)];

export function differenceOf(memory: unknown, sql: unknown): Difference | undefined {
  const first = inOrder(memory, sql);
  if (!first) return undefined;
  const lasting = inAnyOrder(memory, sql);
  return lasting ? { ...lasting, kind: 'value' } : { ...first, kind: 'order' };
}

/** In words, and without a value. */
export function describe({ path, memory, sql }: Difference): string {
  const place = path || 'the answer';
  if (memory instanceof Error) return `memory throws a ${memory.name}`;
  if (memory === undefined) return `${place} is missing in memory`;
  if (sql === undefined) return `${place} is only in memory`;
  return memory instanceof Row && sql instanceof Row ? `${place} is another row` : `${place} differs`;
}
