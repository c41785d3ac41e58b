/** Estimates the heap that rows or other plain data take, for the caches that are bounded in bytes. */
export function approximateBytes(value: unknown): number {
  if (typeof value === 'string' || value instanceof Uint8Array) return 16 + value.length;
  if (typeof value !== 'object' || value === null) return 8;
  return Object.values(value).reduce((sum: number, item) => sum + approximateBytes(item), 32);
}
