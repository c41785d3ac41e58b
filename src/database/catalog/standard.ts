// What MySQL's and SQLite's catalogs both say in the words of standard SQL.
import { createHash } from 'node:crypto';
import { DELETE, INSERT, UPDATE } from '../sql/access.ts';
import type { Reference } from './facts.ts';

export const EVENTS: Record<string, number> = { insert: INSERT, update: UPDATE, delete: DELETE };

const acts = (rule: unknown) => /^(?:cascade|set )/i.test(String(rule));

export function actionsOf(onDelete: unknown, onUpdate: unknown): Pick<Reference, 'onDelete' | 'onUpdate'> {
  const way = /^cascade/i.test(String(onDelete)) ? DELETE : UPDATE;
  return { onDelete: acts(onDelete) ? way : 0, onUpdate: acts(onUpdate) };
}

export function stampOf(rows: readonly object[]): string {
  const lines = rows.map((row) => Object.values(row).join('\0')).sort();
  return createHash('sha256').update(lines.join('\n')).digest('hex');
}
