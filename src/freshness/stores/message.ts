import type { StoreHost } from '../store.ts';

/** The push message that Redis and PostgreSQL both carry. See docs/formats.md. */
export const MESSAGE_VERSION = 1;

/** A NOTIFY payload must stay under 8 000 bytes, and a name is 63 at most before it is escaped. */
const TABLES_PER_MESSAGE = 20;

export function encodeMessages(from: string, tables: readonly string[], { maybe }: { maybe?: true } = {}): string[] {
  const messages: string[] = [];
  for (let i = 0; i < tables.length; i += TABLES_PER_MESSAGE) {
    messages.push(JSON.stringify({ v: MESSAGE_VERSION, from, tables: tables.slice(i, i + TABLES_PER_MESSAGE), maybe }));
  }
  return messages;
}

/** Passes on what another process announced. Anything else on the channel is ignored: polling keeps the bound. */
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
