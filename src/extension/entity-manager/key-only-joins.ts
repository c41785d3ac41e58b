// Joins that stay in the statement to choose their rows, but select only keys. Memory fills in the other columns.
import { type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import type { RowData } from '../../base/sql-types.ts';
import { type DriverRead, joinSchema } from './driver-read.ts';
import { openReaders } from './open-readers.ts';
import { projectionForJoin } from './populate.ts';
import { keptJoinBypass, type PopulateJoin } from './populate-joins.ts';
import { choiceBelow, type FieldChoice } from './projection.ts';
import { requireMemoryAccess } from './snapshot-reader.ts';
import { joinMatches, pivotTargets, RowCopies, stitchJoins, UNMATCHED_KEY } from './stitch.ts';
import type { JoinedAlias, PopulatedJoin } from './table-alias.ts';

function completeRow(row: RowData, values: RowData, fromSql: ReadonlySet<string>): void {
  // Some MikroORM versions map a column that was not selected to null, so drop those values first.
  for (const name in row) if (!fromSql.has(name)) delete row[name];
  for (const name in values) if (row[name] === undefined) row[name] = values[name];
}

/**
 * Returns the columns that the join must still select, and a function that fills in the rest from memory. `isBySql`
 * tells whether a join below this one still gets its rows from SQL.
 */
export async function keyOnlyJoin(
  read: DriverRead,
  join: PopulateJoin,
  choice: FieldChoice,
  isBySql: (child: PopulateJoin) => boolean,
) {
  const {
    owner,
    prop,
    tables: [table],
    children,
  } = join;
  const { host, meta, options } = read;
  const project = projectionForJoin(host, join, choiceBelow(choice, prop));
  const wanted = { access: requireMemoryAccess(table, options), schema: joinSchema(host, meta, table.meta, options) };
  const [reader] = await openReaders(read, [wanted]);
  const key = table.keys.forColumns(table.meta.primaryKeys);
  await reader.whole?.indexInTurns(key);
  if (!reader.canIndex(key)) throw keptJoinBypass(owner, prop, 'only the database can compare its key');
  // Hydration adds a row to the owner that its foreign key names. Memory's copy may be stale, so SQL must supply it.
  const back = prop.kind === ReferenceKind.MANY_TO_MANY ? undefined : table.meta.properties[prop.mappedBy];
  const fresh = [...table.meta.getPrimaryProps(), ...(back ? [back] : [])];
  const fill = async (rows: readonly RowData[]) => {
    const fromSql = new Set([...fresh, ...children.filter(isBySql).map((child) => child.prop)].map(({ name }) => name));
    const found = await joinMatches(rows, { from: key, to: key, reader, reference: 'required' });
    for (const [i, row] of rows.entries()) {
      if (!found[i]) throw UNMATCHED_KEY;
      completeRow(row, project(found[i][0]), fromSql);
    }
  };
  return { columns: fresh.flatMap(({ fieldNames }) => fieldNames), fill };
}

/** Replaces the target keys that the pivot join has put in each owner with the targets' rows from memory. */
export async function fillFromPivotKeys(
  owners: readonly RowData[],
  { name }: EntityProperty,
  target: JoinedAlias,
): Promise<void> {
  const pivotRows = owners.map((owner) =>
    ((owner[name] ?? []) as unknown[]).map((key) => ({ [target.prop.name]: key })),
  );
  const nested = new RowCopies();
  for (const [i, rows] of (await pivotTargets(pivotRows, target)).entries()) {
    owners[i][name] = rows.map((row) => nested.add(row, target.populated as PopulatedJoin));
  }
  await stitchJoins(nested, target, undefined);
}
