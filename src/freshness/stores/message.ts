import { isNameList, isRecord } from '../../base/option-rules.ts';
import { isRowWrite } from '../../base/row-write.ts';
import { type KeyedChange, keyedChanges } from '../keyed-changes.ts';
import type { StoreHost } from '../store.ts';

/** The version of the push message, which is the same on Redis and PostgreSQL. See docs/formats.md. */
export const MESSAGE_VERSION = 1;

/** A NOTIFY payload must stay under 8 000 bytes, and a table's name has up to 63 before it is escaped. */
const TABLES_PER_MESSAGE = 20;
const NOTIFY_BYTES = 7999;

/**
 * The messages that announce a change. `from` identifies the sender, and `maybe` says that a check is enough. A message
 * leaves out its rows if they would take it past `maxBytes`.
 */
export function encodeMessages(
  from: string,
  all: readonly string[],
  { maybe, maxBytes = NOTIFY_BYTES }: { maybe?: true; maxBytes?: number } = {},
): string[] {
  const messages: string[] = [];
  for (let i = 0; i < all.length; i += TABLES_PER_MESSAGE) {
    const tables = all.slice(i, i + TABLES_PER_MESSAGE);
    const message = { v: MESSAGE_VERSION, from, tables, maybe };
    const keyed = [...(keyedChanges.get(all) ?? [])].filter(([table]) => tables.includes(table));
    const full = keyed.length > 0 && JSON.stringify({ ...message, rows: Object.fromEntries(keyed) });
    messages.push(full && Buffer.byteLength(full) <= maxBytes ? full : JSON.stringify(message));
  }
  return messages;
}

function isKeyedChange(given: unknown): given is KeyedChange {
  if (!isRecord(given) || !Array.isArray(given.writes) || !given.writes.every(isRowWrite)) return false;
  return given.tokens === undefined || (isNameList(given.tokens) && (given.tokens as string[]).length === 2);
}

/**
 * Tells `host` of the change that a message announces. The session's own messages are ignored, as is anything that is
 * not understood: the periodic checks keep the staleness bound without it.
 */
export function deliverMessage(host: StoreHost, self: string, text: string | undefined): void {
  let message: { v?: unknown; from?: unknown; tables?: unknown; maybe?: unknown; rows?: Record<string, unknown> };
  try {
    message = JSON.parse(text ?? '') ?? {};
  } catch {
    return;
  }
  if (message.v !== MESSAGE_VERSION || message.from === self || !Array.isArray(message.tables)) return;
  const tables = message.tables.filter((name) => typeof name === 'string');
  const given = tables.map((table) => [table, message.rows?.[table]] as const);
  keyedChanges.set(tables, new Map(given.filter((pair): pair is [string, KeyedChange] => isKeyedChange(pair[1]))));
  if (message.maybe === true && host.suspected) host.suspected(tables);
  else host.changed(tables);
}
