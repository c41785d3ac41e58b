/** PostgreSQL cuts a name to this many bytes, in statements, in its catalog and in what a trigger announces. */
const MAX_BYTES = 63;

/** The form in which names from entities, SQL text and the catalog are compared. */
export function comparable(name: string): string {
  if (name.length * 3 <= MAX_BYTES || Buffer.byteLength(name) <= MAX_BYTES) return name.toLowerCase();
  const { read } = new TextEncoder().encodeInto(name, new Uint8Array(MAX_BYTES));
  return name.slice(0, read).toLowerCase();
}
