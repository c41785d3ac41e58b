import type { StoreHost } from '../store.ts';

/** The version of the push message, which is the same on Redis and PostgreSQL. See docs/formats.md. */
export const MESSAGE_VERSION = 1;

/** A NOTIFY payload must stay under 8 000 bytes, and a table's name has up to 63 before it is escaped. */
const TABLES_PER_MESSAGE = 20;

/** The messages that announce a change. `from` identifies the sender, and `maybe` says that a check is enough. */
export function encodeMessages(from: string, tables: readonly string[], { maybe }: { maybe?: true } = {}): string[] {
  const messages: string[] = [];
  for (let i = 0; i < tables.length; i += TABLES_PER_MESSAGE) {
    messages.push(JSON.stringify({ v: MESSAGE_VERSION, from, tables: tables.slice(i, i + TABLES_PER_MESSAGE), maybe }));
  }
  return messages;
}

/**
 * Tells `host` of the change that a message announces. The session's own messages are ignored, as is anything that is
 * not understood: the periodic checks keep the staleness bound without it.
 */
export function deliverMessage(host: StoreHost, self: string, text: string | undefined): void {
  let message: { v?: unknown; from?: unknown; tables?: unknown; maybe?: unknown };
  try {
    message = JSON.parse(text ?? '') ?? {};
  } catch {
    return;
  }
  if (message.v !== MESSAGE_VERSION || message.from === self || !Array.isArray(message.tables)) return;
  const tables = message.tables.filter((name) => typeof name === 'string');
  if (message.maybe === true && host.suspected) host.suspected(tables);
  else host.changed(tables);
}
