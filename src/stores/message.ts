/** The push message that Redis and PostgreSQL both carry. See docs/formats.md. */
export const MESSAGE_VERSION = 1;

/** A NOTIFY payload must stay under 8 000 bytes, and a name is 63 at most before it is escaped. */
const TABLES_PER_MESSAGE = 20;

export function encodeMessages(from: string, tables: readonly string[]): string[] {
  const messages: string[] = [];
  for (let i = 0; i < tables.length; i += TABLES_PER_MESSAGE) {
    messages.push(JSON.stringify({ v: MESSAGE_VERSION, from, tables: tables.slice(i, i + TABLES_PER_MESSAGE) }));
  }
  return messages;
}

/** The tables that another process announced. Anything else on the channel is ignored: polling keeps the bound. */
export function decodeMessage(self: string, text: string | undefined): string[] {
  try {
    const { v, from, tables } = JSON.parse(text ?? '');
    return v === MESSAGE_VERSION && from !== self ? tables.filter((name: unknown) => typeof name === 'string') : [];
  } catch {
    return [];
  }
}
