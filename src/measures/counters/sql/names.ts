// What counters' functions, triggers and tables are called. These are a format: see docs/formats.md.
import type { TableName } from '../../../base/sql.ts';
import { identifier } from '../../../database/postgres/text.ts';
import { COUNTER_PREFIX } from '../../../database/reserved-names.ts';
import type { Plan } from './plan.ts';
import { caselessTag, digest } from './text.ts';

/** Begins the name of all that belongs to the definitions of an owner's table. Counters with no owner have one too. */
export const familyOf = (table = '') => `${COUNTER_PREFIX}${digest(table, 10)}_`;
export const FAMILY_LENGTH = familyOf().length;

export class Names {
  readonly family: string;
  /** Tells this definition from the others in its schema. */
  readonly id: string;
  /** Begins the name of all that belongs to this definition. */
  readonly own: string;
  readonly ledger: string;
  /** The owner's tag. */
  readonly owner: string;
  /** The setting that lets a statement past the guard of version 1. */
  readonly oldStoring: string;
  readonly #schema: string | undefined;

  constructor({ schema, owner, slots }: Plan) {
    const namesId = digest(JSON.stringify(slots.map(({ name }) => name)), 8);
    this.#schema = schema;
    this.family = familyOf(owner?.table.name);
    this.own = `${this.family}${namesId}_`;
    this.id = digest(this.own, 8);
    this.ledger = this.#inSchema(`${this.family}ledger`);
    this.owner = owner ? this.table(owner.table) : '';
    this.oldStoring = `'finder_cache.counters_v1_storing_${this.family.slice(COUNTER_PREFIX.length)}${namesId}'`;
  }

  /** One of the definition's functions. */
  of(role: string): string {
    return this.#inSchema(this.own + role);
  }

  /** A table has one tag for all definitions in a schema, whether they name that schema or take it from the path. */
  table({ schema = 'public', name }: TableName): string {
    return caselessTag(schema === (this.#schema ?? 'public') ? name : `${schema}.${name}`);
  }

  #inSchema(name: string): string {
    return this.#schema === undefined ? name : `${identifier(this.#schema)}.${name}`;
  }
}
