// A delta is one change on its way from a written row to a counter. In the database it has the type `entry`:
// - `t`, its address: an owner's tag, a join step, or a mark for a recount;
// - `k`, the key at that address, as a JSON array;
// - `f`, the tag of the counter;
// - `n`, the amount to add.
import type { TableName } from '../../../base/sql-types.ts';
import type { DefinitionParts } from './parts.ts';
import type { CounterPlan } from './plan.ts';
import { commaList, sharedName, tagOf, usePart } from './text.ts';

export const DELTA_TYPE = sharedName('entry');
export const DELTA_FIELDS = '(t text, k text, f text, n numeric)';

// Deltas are sorted by address. These prefixes sort before an owner's tag, so the first delta shows whether any is
// special.
/** Starts the address of a delta that marks an owner for a recount: see `recount.ts`. */
export const RECOUNT_PREFIX = '_recount';
/** Starts the address of a delta that is at a join step, and has yet to reach its owner: see `propagate.ts`. */
export const PROPAGATE_PREFIX = '_climb';

/** A counter's tag as an SQL constant, for a delta's `f`. */
export const counterTagLiteral = ({ slots }: CounterPlan, slot: number) => `'${tagOf(slots[slot].name)}'`;

/** An SQL row with the fields of a delta. All arguments but `address` are SQL expressions. */
export const deltaRow = (address: string, key: readonly string[], counterTag: string, amount: string) =>
  `('${address}', json_build_array(${commaList(key)})::text, ${counterTag}, ${amount})`;

/** Reads the key of the delta `e` back, cast to the types of these columns. `within` is a JSON path to a nested key. */
export function deltaKey(
  parts: DefinitionParts,
  table: TableName,
  columns: readonly string[],
  { e = 'e', within = '' } = {},
) {
  return columns.map((column, i) => `(${e}.k::json${within}->>${i})::${parts.typeOf(table, column).collated}`);
}

/**
 * An SQL array of net deltas: one for each address, key and counter, in the order in which owners are locked. `from`
 * must give the deltas as `e` and a multiplier as `fc_n`. Those that sum to 0 or have a null key are dropped.
 */
export const netDeltas = (from: string) => `array(${usePart('net')} ${from} ${usePart('by owner')})`;

export const NETTING_PARTS = {
  net: `select (e.t, e.k, e.f, sum(e.n * fc_n))::${DELTA_TYPE} from`,
  'by owner': `group by e.t, e.k, e.f having case when sum(e.n * fc_n) <> 0 then not e.k::jsonb @> 'null' end order by e.t collate "C", e.k::jsonb`,
};
