// A change travels as an entry: where it goes (`t`), for which key (`k`, a JSON array), to which counter (`f`), and how
// much (`n`).
import type { TableName } from '../../../base/sql.ts';
import type { Parts } from './parts.ts';
import type { Plan } from './plan.ts';
import { list, shared, tag, use } from './text.ts';

export const ENTRY = shared('entry');
export const ENTRY_FIELDS = '(t text, k text, f text, n numeric)';

// An owner's own address is its tag, which sorts after these.
/** Begins the address of an owner that must be counted afresh. */
export const RECOUNT = '_recount';
/** Begins the address of an entry that has yet to reach its owner. */
export const CLIMB = '_climb';

/** As a constant of SQL. */
export const fieldOf = ({ slots }: Plan, slot: number) => `'${tag(slots[slot].name)}'`;

export const entry = (to: string, key: readonly string[], field: string, amount: string) =>
  `('${to}', json_build_array(${list(key)})::text, ${field}, ${amount})`;

/** The key of an entry, in the types of these columns. */
export function keyIn(parts: Parts, table: TableName, columns: readonly string[], { e = 'e', within = '' } = {}) {
  return columns.map((column, i) => `(${e}.k::json${within}->>${i})::${parts.typeOf(table, column).collated}`);
}

/** An array of the entries `e` of a `from` list, each `fc_n` times, summed and in the order in which owners are locked. */
export const netted = (from: string) => `array(${use('net')} ${from} ${use('by owner')})`;

export const NETTING = {
  net: `select (e.t, e.k, e.f, sum(e.n * fc_n))::${ENTRY} from`,
  'by owner': `group by e.t, e.k, e.f having case when sum(e.n * fc_n) <> 0 then not e.k::jsonb @> 'null' end order by e.t collate "C", e.k::jsonb`,
};
