// One definition of counters, in the database's terms. Names are unquoted, and expressions are finished SQL.
import type { TableName } from '../../../base/sql-types.ts';
import { hexDigest, numberedNames, textArray } from './text.ts';

/** What a level's expressions call its row. */
export const ROW = 'finder_cache_row';

/** One table on the way from an owner to what is counted. */
export interface ChainLevel {
  readonly table: TableName;
  /** Its columns that equal the `down` of the level above, or the owner's key. */
  readonly up: readonly string[];
  /** Empty in the last level. */
  readonly down: readonly string[];
  /** Rows that fail it are not on the way. */
  readonly test: string | undefined;
  /** A pair of `up` and `down` can be there twice, and counts once. */
  readonly repeats: boolean;
  /** `down` is a foreign key, and not this table's own key. */
  readonly refers: boolean;
}

/** What each row of the last level adds to a counter. Null adds nothing. */
export interface ChainAmount {
  /** The counter's place in the plan. */
  readonly slot: number;
  readonly value: string;
}

export interface CounterChain {
  readonly levels: readonly ChainLevel[];
  readonly amounts: readonly ChainAmount[];
  /** The mapping has a foreign key to the owner, which is checked at once. */
  readonly constrained: boolean;
}

export interface CounterSlot {
  readonly name: string;
  /** Undefined for the ledger. */
  readonly column: string | undefined;
  readonly manual: boolean;
  readonly sums: boolean;
  /** It adds up decimals, which can be NaN. */
  readonly decimal: boolean;
  /** What it counts and where it is kept, as JSON. */
  readonly description: string;
  /** Equal for counters of one owner that hold the same values in the same place. */
  readonly signature: string;
}

export interface OwnerTable {
  readonly table: TableName;
  readonly key: readonly string[];
}

export interface CounterPlan {
  /** Where its functions and tables go. Undefined for the connection's default. */
  readonly schema: string | undefined;
  readonly owner: OwnerTable | undefined;
  /** Equal for definitions whose triggers do the same. */
  readonly signature: string;
  readonly slots: readonly CounterSlot[];
  readonly chains: readonly CounterChain[];
  /** The user's own SQL, which the database must find to depend on the row alone. */
  readonly unproven: readonly { readonly table: TableName; readonly test: string }[];
}

/** What `down` needs to know of a definition. */
export interface DefinitionIdentity {
  readonly schema: string | undefined;
  readonly prefix: string;
  readonly names: readonly string[];
}

/** A definition that a schema has, or is to have. Migrations' snapshots store it: see docs/formats.md. */
export interface Installation extends DefinitionIdentity {
  /** Each name that its schema goes by, where the connection's default is the empty one. */
  readonly aliases: readonly string[];
  /** Only `CounterSchema` stores one. */
  readonly plan: CounterPlan | undefined;
  /** It has a plan, and its triggers are at work. */
  readonly sound: boolean;
}

/** The text that a signature is the hash of. `descriptions` have commas between them. */
export const signatureText = (key: readonly string[] | undefined, descriptions: string) =>
  `[${JSON.stringify(key ?? null)},[${descriptions}]]`;

export const definitionSignature = (owner: OwnerTable | undefined, slots: readonly CounterSlot[]) =>
  hexDigest(signatureText(owner?.key, slots.map(({ description }) => description).join()), 16);

/** The plan of some of its counters, which must have been installed before: their raw SQL is not proven again. */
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
/** Those in the ledger that follow a measure. */
export const ledgerSlots = (plan: CounterPlan) =>
  slotsWhere(plan, ({ column, manual }) => column === undefined && !manual);
export const manualSlots = (plan: CounterPlan) => slotsWhere(plan, ({ manual }) => manual);
export const hasLedger = ({ slots }: CounterPlan) => slots.some(({ column }) => column === undefined);

export const chainSlots = ({ amounts }: CounterChain) => amounts.map(({ slot }) => slot);

export const chainsFor = ({ chains }: CounterPlan, slots: readonly number[]) =>
  chains.filter((chain) => chainSlots(chain).some((slot) => slots.includes(slot)));

export const columnNames = (plan: CounterPlan, slots: readonly number[] = columnSlots(plan)) =>
  slots.map((slot) => plan.slots[slot].column as string);

export const counterNamesArray = (plan: CounterPlan, slots: readonly number[]) =>
  textArray(slots.map((slot) => plan.slots[slot].name));

/** The ledger's key columns. Counters with no owner have none. */
export const ledgerKey = ({ owner }: CounterPlan, alias = '') => numberedNames(`${alias}k`, owner?.key ?? []);

export const isSameTable = (a: TableName, b: TableName) => a.name === b.name && a.schema === b.schema;

/** Each table that has triggers, the owner's first. */
export function triggerTables({ owner, chains }: CounterPlan): TableName[] {
  const all = [...(owner ? [owner.table] : []), ...chains.flatMap(({ levels }) => levels.map(({ table }) => table))];
  return all.filter((table, i) => all.findIndex((other) => isSameTable(table, other)) === i);
}
