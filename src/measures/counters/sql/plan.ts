// A plan describes one `counters()` call (a "definition") in the database's terms, and all trigger SQL is written from
// it. Names in it are unquoted, and expressions are finished SQL. Plans are hashed and stored, so the names and the
// order of their fields must not change: see docs/formats.md.
import { hexDigest } from '../../../base/hex-digest.ts';
import type { TableName } from '../../../base/sql-types.ts';
import { numberedNames, textArray } from './text.ts';

/** The alias by which a level's conditions and amounts refer to its row. */
export const ROW = 'finder_cache_row';

/**
 * One table on the path from an owner to the counted rows. `posts.sales` has two levels: the post table, which is a
 * "middle" level, and below it the sale table.
 */
export interface ChainLevel {
  readonly table: TableName;
  /** The columns that join to the level above: they equal its `down` or, in the first level, the owner's key. */
  readonly up: readonly string[];
  /** The columns that the level below joins to. Empty in the last level. */
  readonly down: readonly string[];
  /** An SQL condition. A row that fails it is not counted, and neither is anything below it. */
  readonly test: string | undefined;
  /** The table can hold the same pair of `up` and `down` twice, and such a pair counts once. */
  readonly repeats: boolean;
  /** `down` is a foreign key to the level below, as in a pivot table. Otherwise that level refers to this one. */
  readonly refers: boolean;
}

/** What each row of a chain's last level adds to one counter. */
export interface ChainAmount {
  /** The counter's index in the plan's `slots`. */
  readonly slot: number;
  /** An SQL expression: `1` for a plain count. Null adds nothing. */
  readonly value: string;
}

/** The tables of one path, from the owner down, and the counters that are added up along it. */
export interface CounterChain {
  readonly levels: readonly ChainLevel[];
  readonly amounts: readonly ChainAmount[];
  /** The mapping gives the first level a foreign key to the owner, and that key is not deferrable. */
  readonly constrained: boolean;
}

/** A counter that is stored in the database. The code refers to it by its index in the plan, its "slot". */
export interface CounterSlot {
  readonly name: string;
  /** The owner's column that holds the value. Undefined if the ledger does. */
  readonly column: string | undefined;
  readonly manual: boolean;
  /** The counter is a sum, and not a count. */
  readonly sums: boolean;
  /** The counter sums decimals, so the triggers must check for NaN. */
  readonly decimal: boolean;
  /** What the counter counts and where it is stored, as JSON. Signatures are hashes of this. */
  readonly description: string;
  /** Equal for two counters of one owner that hold the same values in the same place, whatever their definitions. */
  readonly signature: string;
}

/** The table whose rows the counters belong to, and the columns of its primary key. */
export interface OwnerTable {
  readonly table: TableName;
  readonly key: readonly string[];
}

export interface CounterPlan {
  /** The schema of the installed functions and tables. Undefined for the connection's default. */
  readonly schema: string | undefined;
  readonly owner: OwnerTable | undefined;
  /** A hash of the owner's key and all slots. It is equal for definitions whose triggers do the same. */
  readonly signature: string;
  readonly slots: readonly CounterSlot[];
  readonly chains: readonly CounterChain[];
  /** The conditions that hold raw SQL. `up` has PostgreSQL check that each depends on its row alone. */
  readonly unproven: readonly { readonly table: TableName; readonly test: string }[];
}

/** What `down` needs to find an installed definition. */
export interface DefinitionIdentity {
  readonly schema: string | undefined;
  /** The start of the names of the definition's own database objects. */
  readonly prefix: string;
  /** The names of its stored counters. */
  readonly names: readonly string[];
}

/** A definition that a schema has, or is to have. The migrator's snapshot stores these: see docs/formats.md. */
export interface Installation extends DefinitionIdentity {
  /** The names by which its schema was asked for. The empty string stands for the connection's default. */
  readonly aliases: readonly string[];
  /** Undefined if the SQL of `sql()` installed the definition, as only `CounterSchema` stores the plan. */
  readonly plan: CounterPlan | undefined;
  /** The definition has a plan, and all its triggers exist and are enabled. */
  readonly sound: boolean;
}

/** The text that is hashed to make a signature. `descriptions` are those of the slots, joined by commas. */
export const signatureText = (key: readonly string[] | undefined, descriptions: string) =>
  `[${JSON.stringify(key ?? null)},[${descriptions}]]`;

export const definitionSignature = (owner: OwnerTable | undefined, slots: readonly CounterSlot[]) =>
  hexDigest(signatureText(owner?.key, slots.map(({ description }) => description).join()), 16);

/**
 * Cuts a plan down to some of its counters. They must have been installed before, as the result does not check their
 * raw SQL again.
 */
export function narrowPlan(plan: CounterPlan, slots: readonly CounterSlot[]): CounterPlan {
  const moved = ({ slot, value }: ChainAmount) => ({ slot: slots.indexOf(plan.slots[slot]), value });
  const chains = plan.chains
    .map((chain) => ({ ...chain, amounts: chain.amounts.map(moved).filter(({ slot }) => slot >= 0) }))
    .filter(({ amounts }) => amounts.length > 0);
  return { ...plan, signature: definitionSignature(plan.owner, slots), slots, chains, unproven: [] };
}

const slotsWhere = ({ slots }: CounterPlan, test: (slot: CounterSlot) => boolean) =>
  slots.flatMap((one, i) => (test(one) ? i : []));

export const columnSlots = (plan: CounterPlan) => slotsWhere(plan, ({ column }) => column !== undefined);
/** The slots of the ledger counters that triggers maintain, which leaves out the manual ones. */
export const ledgerSlots = (plan: CounterPlan) =>
  slotsWhere(plan, ({ column, manual }) => column === undefined && !manual);
export const manualSlots = (plan: CounterPlan) => slotsWhere(plan, ({ manual }) => manual);
export const hasLedger = ({ slots }: CounterPlan) => slots.some(({ column }) => column === undefined);

export const chainSlots = ({ amounts }: CounterChain) => amounts.map(({ slot }) => slot);

/** The chains that add to any of these slots. */
export const chainsFor = ({ chains }: CounterPlan, slots: readonly number[]) =>
  chains.filter((chain) => chainSlots(chain).some((slot) => slots.includes(slot)));

export const columnNames = (plan: CounterPlan, slots: readonly number[] = columnSlots(plan)) =>
  slots.map((slot) => plan.slots[slot].column as string);

/** The names of these counters, as an SQL `text[]`. */
export const counterNamesArray = (plan: CounterPlan, slots: readonly number[]) =>
  textArray(slots.map((slot) => plan.slots[slot].name));

/** The ledger's key columns `k0, k1...`, of which counters with no owner have none. `alias` ends in a dot. */
export const ledgerKey = ({ owner }: CounterPlan, alias = '') => numberedNames(`${alias}k`, owner?.key ?? []);

export const isSameTable = (a: TableName, b: TableName) => a.name === b.name && a.schema === b.schema;

/** Each table that gets triggers, once. The owner's comes first. */
export function triggerTables({ owner, chains }: CounterPlan): TableName[] {
  const all = [...(owner ? [owner.table] : []), ...chains.flatMap(({ levels }) => levels.map(({ table }) => table))];
  return all.filter((table, i) => all.findIndex((other) => isSameTable(table, other)) === i);
}
