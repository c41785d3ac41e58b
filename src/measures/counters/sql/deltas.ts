// A change travels as an entry: where it goes (`t`), for which key (`k`, a JSON array), to which counter (`f`), and how
// much (`n`).
import type { TableName } from '../../../base/sql-types.ts';
import type { DefinitionParts } from './parts.ts';
import type { CounterPlan } from './plan.ts';
import { commaList, sharedName, tagOf, usePart } from './text.ts';

export const DELTA_TYPE = sharedName('entry');
export const DELTA_FIELDS = '(t text, k text, f text, n numeric)';

// An owner's own address is its tag, which sorts after these.
/** Begins the address of an owner that must be counted afresh. */
export const RECOUNT_PREFIX = '_recount';
/** Begins the address of an entry that has yet to reach its owner. */
export const PROPAGATE_PREFIX = '_climb';

/** As a constant of SQL. */
export const counterTagLiteral = ({ slots }: CounterPlan, slot: number) => `'${tagOf(slots[slot].name)}'`;

export const deltaRow = (to: string, key: readonly string[], field: string, amount: string) =>
  `('${to}', json_build_array(${commaList(key)})::text, ${field}, ${amount})`;

/** The key of an entry, in the types of these columns. */
export function deltaKey(
  parts: DefinitionParts,
  table: TableName,
  columns: readonly string[],
  { e = 'e', within = '' } = {},
) {
  return columns.map((column, i) => `(${e}.k::json${within}->>${i})::${parts.typeOf(table, column).collated}`);
}

/** An array of the entries `e` of a `from` list, each `fc_n` times, summed and in the order in which owners are locked. */
export const netDeltas = (from: string) => `array(${usePart('net')} ${from} ${usePart('by owner')})`;

export const NETTING_PARTS = {
  net: `select (e.t, e.k, e.f, sum(e.n * fc_n))::${DELTA_TYPE} from`,
  'by owner': `group by e.t, e.k, e.f having case when sum(e.n * fc_n) <> 0 then not e.k::jsonb @> 'null' end order by e.t collate "C", e.k::jsonb`,
};
