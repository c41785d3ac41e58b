// Helpers for MySQL's and SQLite's catalogs, which both describe triggers and foreign keys in standard SQL's words.
import { hexDigest } from '../../base/hex-digest.ts';
import { DELETE, INSERT, UPDATE } from '../sql/sql-access.ts';
import type { IncomingForeignKey } from './catalog-facts.ts';

export const TRIGGER_EVENTS: Record<string, number> = { insert: INSERT, update: UPDATE, delete: DELETE };

const writesChild = (rule: unknown) => /^(?:cascade|set )/i.test(String(rule));

export function foreignKeyActions(
  onDelete: unknown,
  onUpdate: unknown,
): Pick<IncomingForeignKey, 'onDelete' | 'onUpdate'> {
  const way = /^cascade/i.test(String(onDelete)) ? DELETE : UPDATE;
  return { onDelete: writesChild(onDelete) ? way : 0, onUpdate: writesChild(onUpdate) };
}

export function hashCatalogRows(rows: readonly object[]): string {
  const lines = rows.map((row) => Object.values(row).join('\0')).sort();
  return hexDigest(lines.join('\n'));
}
