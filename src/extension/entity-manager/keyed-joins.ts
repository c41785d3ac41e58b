// Joins whose rows SQL chooses, and of which it gives only the keys.
import { type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import type { Data } from '../../base/sql.ts';
import { type Join, keptJoin } from './joins.ts';
import { openReaders } from './open.ts';
import { projectionFor } from './populate.ts';
import { type Choice, choiceBelow } from './projection.ts';
import { joinSchema, type Read } from './read.ts';
import { admit } from './reader.ts';
import type { Joined, Populated } from './source.ts';
import { beyondPivot, Copies, matchesOf, stitch, UNMATCHED } from './stitch.ts';

function complete(row: Data, values: Data, fromSql: ReadonlySet<string>): void {
  // Some versions map a column that is not there to null.
  for (const name in row) if (!fromSql.has(name)) delete row[name];
  for (const name in values) if (row[name] === undefined) row[name] = values[name];
}

/** The columns that the join must still give, and what fills in the rest. `isBySql` is asked of each join below it. */
export async function keyedJoin(read: Read, join: Join, choice: Choice, isBySql: (child: Join) => boolean) {
  const {
    owner,
    prop,
    tables: [table],
    children,
  } = join;
  const { host, meta, options } = read;
  const project = projectionFor(host, join, choiceBelow(choice, prop));
  const wanted = { admitted: admit(table, options), schema: joinSchema(host, meta, table.meta, options) };
  const [reader] = await openReaders(read, [wanted]);
  const key = table.keys.forColumns(table.meta.primaryKeys);
  await reader.whole?.indexSoon(key);
  if (!reader.canIndex(key)) throw keptJoin(owner, prop, 'only the database can compare its key');
  // Hydration gives a row to the owner that it names, which memory may remember wrongly.
  const back = prop.kind === ReferenceKind.MANY_TO_MANY ? undefined : table.meta.properties[prop.mappedBy];
  const fresh = [...table.meta.getPrimaryProps(), ...(back ? [back] : [])];
  const fill = async (rows: readonly Data[]) => {
    const fromSql = new Set([...fresh, ...children.filter(isBySql).map((child) => child.prop)].map(({ name }) => name));
    const found = await matchesOf(rows, { from: key, to: key, reader, reference: 'required' });
    for (const [i, row] of rows.entries()) {
      if (!found[i]) throw UNMATCHED;
      complete(row, project(found[i][0]), fromSql);
    }
  };
  return { columns: fresh.flatMap(({ fieldNames }) => fieldNames), fill };
}

/** Puts rows in place of the keys that each owner's join to the pivot has given. */
export async function collectByKeys(owners: readonly Data[], { name }: EntityProperty, target: Joined): Promise<void> {
  const pivotRows = owners.map((owner) =>
    ((owner[name] ?? []) as unknown[]).map((key) => ({ [target.prop.name]: key })),
  );
  const nested = new Copies();
  for (const [i, rows] of (await beyondPivot(pivotRows, target)).entries()) {
    owners[i][name] = rows.map((row) => nested.add(row, target.populated as Populated));
  }
  await stitch(nested, target, undefined);
}
