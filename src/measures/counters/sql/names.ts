// The names of the counters' functions, triggers and tables. They are a stored format: see docs/formats.md.
import { hexDigest } from '../../../base/hex-digest.ts';
import type { TableName } from '../../../base/sql-types.ts';
import { quoteIdentifier } from '../../../database/postgres/quoting.ts';
import { COUNTER_PREFIX } from '../../../database/reserved-names.ts';
import type { CounterPlan } from './plan.ts';
import { caselessTagOf } from './text.ts';

/**
 * The name prefix of a "family": all definitions that have this owner table. They share one ledger. Definitions with no
 * owner form a family too.
 */
export const familyPrefixOf = (table = '') => `${COUNTER_PREFIX}${hexDigest(table, 10)}_`;
export const FAMILY_LENGTH = familyPrefixOf().length;

/** The names of one definition's database objects. They derive from its owner's table and its counters' names. */
export class DefinitionNames {
  /** The prefix that all definitions of this owner share. */
  readonly family: string;
  /** A short hash that tells this definition's parts from those of the others in its schema. */
  readonly id: string;
  /** The prefix of the objects that belong to this definition alone. */
  readonly prefix: string;
  /** The ledger table, as a statement of this process names it. */
  readonly ledger: string;
  /** The tag of the owner's table, which is also the address of deltas for it. Empty if there is no owner. */
  readonly ownerTag: string;
  /** The setting, as an SQL constant, that lets a statement write counter columns under triggers of version 1. */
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

  /** The name of one of the definition's own functions or tables, such as `ready`, for a statement that we send. */
  objectName(role: string): string {
    return this.#inSchema(this.prefix + role);
  }

  /**
   * The word that stands for a table in the names of parts and functions. All definitions in a schema get the same tag,
   * whether they name that schema or take it from the search path.
   */
  tableTag({ schema = 'public', name }: TableName): string {
    return caselessTagOf(schema === (this.#schema ?? 'public') ? name : `${schema}.${name}`);
  }

  #inSchema(name: string): string {
    return this.#schema === undefined ? name : `${quoteIdentifier(this.#schema)}.${name}`;
  }
}
