// The statement that chooses owners by their measures.
import { joined, SelectList, Sql, sql } from '../base/sql-text.ts';
import type { Reading } from '../mikro-orm/reading.ts';
import { keyColumnsOf, selectionOf } from '../mikro-orm/selection.ts';
import type { Candidates } from './candidates.ts';
import { type Criteria, narrowed } from './criteria.ts';
import type { Measure } from './measure.ts';
import { keyFrom, type OwnerId } from './owners.ts';
import type { Attached, Source } from './source.ts';
import { Values } from './values.ts';

export interface Choosing {
  readonly source: Source;
  readonly reading: Reading;
  readonly criteria: Criteria;
  readonly candidates: Candidates;
}

/** In order, each with its primary key as MikroORM takes it. */
export type Chosen = Map<OwnerId, { readonly primary: unknown; readonly values: Values }>;

/** The owners that meet the criteria, with these measures joined on. */
async function ownersWith(
  { source, reading, criteria, candidates }: Choosing,
  measures: readonly Measure[],
  ordered: boolean,
) {
  const { meta } = source.owners;
  const { among, listed } = candidates;
  const alias = reading.alias();
  const attachment = await source.attach(reading, measures, alias);
  const written = criteria.written(attachment.measures);
  // An owner that has come since the list was made would seem to have no rows.
  const where = listed ? narrowed(written.where, { [meta.primaryKeys[0]]: { $in: listed } }) : written.where;
  const ties = meta.primaryKeys.map((name) => ({ [name]: 'asc' }));
  const orderBy = ordered ? [...written.orderBy(), ...[meta.orderBy ?? []].flat(), ...ties] : undefined;
  const selection = await selectionOf(reading, meta, alias, { where, orderBy, filters: reading.filters });
  const key = keyColumnsOf(meta).map(selection.column);
  const from = sql`${selection.table}${attachment.joins(key, among)}${selection.rest}`;
  return { selection, from, key, attached: attachment.measures };
}

export async function countOwners(choosing: Choosing): Promise<number> {
  const { selection, from, key } = await ownersWith(choosing, [...choosing.criteria.tested], false);
  const list = new SelectList();
  for (const column of key) list.add(column);
  const rows = selection.multiplies ? sql`(select distinct ${list.toSql()} from ${from}) as fc_found` : from;
  const [{ fc_count }] = await choosing.reading.run(sql`select count(*) as fc_count from ${rows}`);
  return Number(fc_count);
}

/** With the values of `measures`, which include those of the criteria. `page` is the statement's `limit`. */
export async function chooseOwners(choosing: Choosing, measures: readonly Measure[], page: Sql): Promise<Chosen> {
  const { owners } = choosing.source;
  const { selection, from, key, attached } = await ownersWith(choosing, measures, true);
  const order = selection.order as Sql;
  const list = new SelectList();
  const keyNames = key.map((column, i) => list.add(owners.quantities[i].selected(column)));
  const cellNames = measures.map((measure) => (attached.get(measure) as Attached).cells.map((cell) => list.add(cell)));
  let statement = sql`select ${list.toSql()} from ${from} order by ${order}`;
  if (selection.multiplies) {
    const place = new Sql(list.add(sql`row_number() over (order by ${order})`));
    const turn = new Sql(list.add(sql`row_number() over (partition by ${joined(key)} order by ${order})`));
    statement = sql`select * from (select ${list.toSql()} from ${from}) as fc_found where ${turn} = 1 order by ${place}`;
  }
  const chosen: Chosen = new Map();
  for (const row of await choosing.reading.run(sql`${statement}${page}`)) {
    const parts = keyNames.map((name, i) => owners.quantities[i].read(row[name]));
    const primary = keyFrom(owners.meta, parts.values());
    const cells = cellNames.map((names) => names.map((name) => row[name]));
    chosen.set(owners.keyOf(primary).id, { primary, values: new Values(measures, cells) });
  }
  return chosen;
}
