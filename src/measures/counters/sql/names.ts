// What counters' functions, triggers and tables are called. These are a format: see docs/formats.md.
import type { TableName } from '../../../base/sql-types.ts';
import { quoteIdentifier } from '../../../database/postgres/quoting.ts';
import { COUNTER_PREFIX } from '../../../database/reserved-names.ts';
import type { CounterPlan } from './plan.ts';
import { caselessTagOf, hexDigest } from './text.ts';

/** Begins the name of all that belongs to the definitions of an owner's table. Counters with no owner have one too. */
export const familyPrefixOf = (table = '') => `${COUNTER_PREFIX}${hexDigest(table, 10)}_`;
export const FAMILY_LENGTH = familyPrefixOf().length;

export class DefinitionNames {
  readonly family: string;
  /** Tells this definition from the others in its schema. */
  readonly id: string;
  /** Begins the name of all that belongs to this definition. */
  readonly prefix: string;
  readonly ledger: string;
  /** The owner's tag. */
  readonly ownerTag: string;
  /** The setting that lets a statement past the guard of version 1. */
  readonly storingSettingV1: string;
  readonly #schema: string | undefined;

  constructor({ schema, owner, slots }: CounterPlan) {
    const namesId = hexDigest(JSON.stringify(slots.map(({ name }) => name)), 8);
    this.#schema = schema;
    this.family = familyPrefixOf(owner?.table.name);
    this.prefix = `${this.family}${namesId}_`;
    this.id = hexDigest(this.prefix, 8);
    this.ledger = this.#inSchema(`${this.family}ledger`);
    this.ownerTag = owner ? this.tableTag(owner.table) : '';
    this.storingSettingV1 = `'finder_cache.counters_v1_storing_${this.family.slice(COUNTER_PREFIX.length)}${namesId}'`;
  }

  /** One of the definition's functions. */
  objectName(role: string): string {
    return this.#inSchema(this.prefix + role);
  }

  /** A table has one tag for all definitions in a schema, whether they name that schema or take it from the path. */
  tableTag({ schema = 'public', name }: TableName): string {
    return caselessTagOf(schema === (this.#schema ?? 'public') ? name : `${schema}.${name}`);
  }

  #inSchema(name: string): string {
    return this.#schema === undefined ? name : `${quoteIdentifier(this.#schema)}.${name}`;
  }
}
