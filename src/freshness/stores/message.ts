import { isRecord } from '../../base/option-rules.ts';
import { isRowWrite, type RowWrite, type RowWritesByTable } from '../../base/row-write.ts';
import type { StoreHost } from '../store.ts';

/** The version of the push message, which is the same on Redis and PostgreSQL. See docs/formats.md. */
export const MESSAGE_VERSION = 1;

/** A NOTIFY payload must stay under 8 000 bytes, and a table's name has up to 63 before it is escaped. */
const TABLES_PER_MESSAGE = 20;
const NOTIFY_BYTES = 7999;

export interface MessageDetails {
  /** Says that a check is enough. */
  readonly maybe?: true;
  readonly rows?: RowWritesByTable | undefined;
  /** The old and the new token of each table, where one replaced the other at once. */
  readonly tokens?: ReadonlyMap<string, readonly [old: string, token: string]> | undefined;
  /** A message that would be longer leaves out its rows. */
  readonly maxBytes?: number;
}

/** The messages that announce a change. `from` identifies the sender. */
export function encodeMessages(
  from: string,
  all: readonly string[],
  { maybe, rows, tokens, maxBytes = NOTIFY_BYTES }: MessageDetails = {},
): string[] {
  const messages: string[] = [];
  for (let i = 0; i < all.length; i += TABLES_PER_MESSAGE) {
    const tables = all.slice(i, i + TABLES_PER_MESSAGE);
    const message = { v: MESSAGE_VERSION, from, tables, maybe };
    const keyed = tables
      .filter((table) => rows?.has(table))
      .map((table) => [table, { writes: rows?.get(table), tokens: tokens?.get(table) }]);
    const full = keyed.length > 0 ? JSON.stringify({ ...message, rows: Object.fromEntries(keyed) }) : undefined;
    messages.push(full && Buffer.byteLength(full) <= maxBytes ? full : JSON.stringify(message));
  }
  return messages;
}

/** Tells `host` which of a table's rows were written, if `given` says so. Returns whether it does. */
function deliverRows(host: StoreHost, table: string, given: unknown): boolean {
  const { writes, tokens } = isRecord(given) ? given : { writes: undefined, tokens: undefined };
  if (!host.rowsChanged || !Array.isArray(writes) || !writes.every(isRowWrite)) return false;
  host.rowsChanged(table, writes as RowWrite[]);
  const [old, token] = Array.isArray(tokens) ? tokens : [];
  if (typeof old === 'string' && typeof token === 'string') host.tokenReplaced?.(table, old, token);
  return true;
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
  if (message.maybe === true && host.suspected) host.suspected(tables);
  else host.changed(tables.filter((table) => !deliverRows(host, table, message.rows?.[table])));
}
