import { Bypass, NOT_FRESH, TOO_SLOW } from '../base/bypass.ts';
import { orInstead } from '../base/patience.ts';
import type { Field } from '../keys/field.ts';
import { storageOf } from '../mikro-orm/metadata.ts';
import { tablesIn } from '../mikro-orm/table-names.ts';
import type { Held } from '../tables/snapshot-loader.ts';
import type { Reader } from './reader.ts';

/** The place of each of a column's values in the database's order. Values that it holds equal share one. */
type Ranks = ReadonlyMap<string, number>;

const known = new WeakMap<Held, Map<Field, Ranks | Promise<Ranks | Bypass>>>();

async function readRanks({ table, view }: Reader, field: Field): Promise<Ranks> {
  const { binding, meta } = table;
  const column = meta.properties[field.property].fieldNames[field.column];
  const [{ name, schema }] = tablesIn(binding.orm, storageOf(meta), view.selection.schema);
  const sql = 'select ?? as v, dense_rank() over (order by ??) as r from ??';
  const rows = await binding.database.shared(() =>
    binding.database.query(sql, [column, column, schema ? `${schema}.${name}` : name]),
  );
  return new Map(rows.map(({ v, r }) => [v as string, Number(r)]));
}

/** Text order belongs to the column's collation, so the database is asked, once per snapshot and column. */
export function ranksOf(reader: Reader, field: Field): Ranks | Bypass | Promise<Ranks | Bypass> {
  const { contents, table, view, transaction } = reader;
  // The query would scan a large table; with table-per-type inheritance, perhaps the wrong one.
  if (table.byRows || storageOf(table.meta).length > 1)
    return new Bypass('order', `only the database can sort by '${field.property}'`, {
      remedy: 'Sort the results in JavaScript',
    });
  const byField = known.get(contents) ?? new Map<Field, Ranks | Promise<Ranks | Bypass>>();
  known.set(contents, byField);
  let ranks = byField.get(field);
  if (ranks instanceof Promise && !transaction) {
    const pending = ranks;
    return orInstead(table.binding.clock, pending, () => {
      // The next caller asks anew.
      if (byField.get(field) === pending) byField.delete(field);
      return TOO_SLOW;
    });
  }
  if (!ranks) {
    ranks = readRanks(reader, field).then(
      (read) => {
        byField.set(field, read);
        return read;
      },
      (error) => {
        byField.delete(field);
        view.report(error, 'the read goes to SQL');
        return new Bypass('unavailable', "the column's order could not be loaded", { passing: true });
      },
    );
    byField.set(field, ranks);
  }
  return transaction && ranks instanceof Promise ? NOT_FRESH : ranks;
}
