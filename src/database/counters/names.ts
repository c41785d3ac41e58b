// What counters' functions, triggers and tables are called. These are a format: see docs/formats.md.
import { createHash } from 'node:crypto';
import { identifier } from '../postgres/text.ts';
import type { Plan } from './plan.ts';

export const PREFIX = 'finder_cache_counters_v1_';
export const OWNER_DIGITS = 10;

/** In the text of `up` and `down`, which put back each setting that they change. */
export const MIGRATION_MARK = `${PREFIX}migration`;

export const isCounterObject = (name: string) => name.startsWith(PREFIX);

/** It runs only what the triggers of the same statement have queued, and they name that themselves. */
export const isDispatcher = (name: string) => isCounterObject(name) && name.endsWith('_dispatch');

export const digest = (text: string, digits: number) =>
  createHash('sha256').update(text).digest('hex').slice(0, digits);

export class Names {
  /** Begins the name of all that belongs to the owner's definitions. */
  readonly family: string;
  /** The owner's digits, then those of the counters' names. */
  readonly id: string;
  /** Begins the name of all that belongs to this definition. */
  readonly own: string;
  readonly ledger: string;
  /** Empty, or a schema and a dot. */
  readonly home: string;

  constructor({ schema, owner, slots }: Plan) {
    const ownerId = digest(owner?.table.name ?? '', OWNER_DIGITS);
    this.id = `${ownerId}_${digest(JSON.stringify(slots.map(({ name }) => name)), 8)}`;
    this.family = `${PREFIX}${ownerId}_`;
    this.own = `${PREFIX}${this.id}_`;
    this.home = schema === undefined ? '' : `${identifier(schema)}.`;
    this.ledger = `${this.home}${this.family}ledger`;
  }

  /** One of the definition's functions or tables. */
  of(role: string): string {
    return `${this.home}${this.own}${role}`;
  }
}
