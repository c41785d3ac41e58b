// Writes and runs the statements that count or select owners by their measures, for `MeasureSearch`.
import { joinSql, SelectList, SqlFragment, sql } from '../base/sql-fragment.ts';
import { buildFindSql, keyColumnsOf } from '../mikro-orm/find-sql.ts';
import type { StatementRunner } from '../mikro-orm/statement-runner.ts';
import type { CandidateOwners } from './candidates.ts';
import type { Measure } from './measure.ts';
import { type OwnerId, primaryKeyFrom } from './owner-keys.ts';
import { restrictToKeys, type SearchCriteria } from './search-criteria.ts';
import type { MeasureSource, MeasureSql } from './source.ts';
import { MeasureValues } from './values.ts';

export interface OwnerQuery {
  readonly source: MeasureSource;
  readonly runner: StatementRunner;
  readonly criteria: SearchCriteria;
  readonly candidates: CandidateOwners;
}

/** The owners that were found, in order. `primary` is the primary key as MikroORM takes it. */
export type SelectedOwners = Map<OwnerId, { readonly primary: unknown; readonly values: MeasureValues }>;

/** Writes the `from` and `where` clauses of the owners that meet the criteria, with the measures joined to them. */
async function joinMeasuresToOwners(
  { source, runner, criteria, candidates }: OwnerQuery,
  measures: readonly Measure[],
  ordered: boolean,
) {
  const { meta } = source.owners;
  const { among, listed } = candidates;
  const alias = runner.nextAlias();
  const measureJoins = await source.attach(runner, measures, alias);
  const written = criteria.withMeasureSql(measureJoins.measures);
  // Only listed owners get their rows added up, so one that has appeared since the list was made must be left out.
  const where = listed ? restrictToKeys(written.where, { [meta.primaryKeys[0]]: { $in: listed } }) : written.where;
  const ties = meta.primaryKeys.map((name) => ({ [name]: 'asc' }));
  const orderBy = ordered ? [...written.orderBy(), ...[meta.orderBy ?? []].flat(), ...ties] : undefined;
  const selection = await buildFindSql(runner, meta, alias, { where, orderBy, filters: runner.filters });
  const key = keyColumnsOf(meta).map(selection.column);
  const from = sql`${selection.table}${measureJoins.joins(key, among)}${selection.rest}`;
  return { selection, from, key, attached: measureJoins.measures };
}

export async function countOwners(query: OwnerQuery): Promise<number> {
  const { selection, from, key } = await joinMeasuresToOwners(query, [...query.criteria.measuresInWhere], false);
  const list = new SelectList();
  for (const column of key) list.add(column);
  const rows = selection.repeatsRows ? sql`(select distinct ${list.toSql()} from ${from}) as fc_found` : from;
  const [{ fc_count }] = await query.runner.run(sql`select count(*) as fc_count from ${rows}`);
  return Number(fc_count);
}

/**
 * Selects the keys of the matching owners, with the values of `measures`. Those must include all that the criteria
 * name. `page` is the statement's `limit` clause.
 */
export async function selectOwners(
  query: OwnerQuery,
  measures: readonly Measure[],
  page: SqlFragment,
): Promise<SelectedOwners> {
  const { owners } = query.source;
  const { selection, from, key, attached } = await joinMeasuresToOwners(query, measures, true);
  const order = selection.order as SqlFragment;
  const list = new SelectList();
  const keyNames = key.map((column, i) => list.add(owners.keyTypes[i].selectSql(column)));
  const cellNames = measures.map((measure) =>
    (attached.get(measure) as MeasureSql).cells.map((cell) => list.add(cell)),
  );
  let statement = sql`select ${list.toSql()} from ${from} order by ${order}`;
  if (selection.repeatsRows) {
    // A join to a collection repeats owners. Keep the first row of each, in the same order.
    const position = new SqlFragment(list.add(sql`row_number() over (order by ${order})`));
    const occurrence = new SqlFragment(
      list.add(sql`row_number() over (partition by ${joinSql(key)} order by ${order})`),
    );
    statement = sql`select * from (select ${list.toSql()} from ${from}) as fc_found where ${occurrence} = 1 order by ${position}`;
  }
  const selected: SelectedOwners = new Map();
  for (const row of await query.runner.run(sql`${statement}${page}`)) {
    const parts = keyNames.map((name, i) => owners.keyTypes[i].read(row[name]));
    const primary = primaryKeyFrom(owners.meta, parts.values());
    const cells = cellNames.map((names) => names.map((name) => row[name]));
    selected.set(owners.keyOf(primary).id, { primary, values: new MeasureValues(measures, cells) });
  }
  return selected;
}
