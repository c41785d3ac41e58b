import { type EntityProperty, Utils } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import type { CastResult } from '../../base/column-types/codec.ts';
import { showValue } from '../../base/errors.ts';
import type { RowData } from '../../base/sql-types.ts';
import { propertyOf } from '../../mikro-orm/metadata.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { isPlainColumn } from '../../tables/comparable-properties.ts';
import type { DriverRead } from './driver-read.ts';
import { rowsToCount } from './from-memory.ts';
import type { SnapshotReader } from './snapshot-reader.ts';

const ungroupable = (name: unknown) =>
  new Bypass('option', `only the database can group by ${showValue(name)}`, {
    remedy: 'Count the results of em.find()',
  });

/**
 * Returns a function that gives a row's group key for one property, as the text that the driver would produce. That
 * function throws a `Bypass` where only the database can tell how the groups would be named.
 */
function groupLabeller({ keys, codecs, table }: SnapshotReader, { name }: EntityProperty): (row: RowData) => string {
  const [field] = keys.forColumns([name]).fields;
  const codec = codecs(field);
  const asNumber = table.database.dialect.syntax !== 'postgres';
  if (codec.rules?.groupsLoosely) throw ungroupable(name);
  const labels = new Map<CastResult, string>();
  const casts = new Map<string, CastResult>();
  return (row) => {
    const value = field.read(row);
    if (value === null) return 'null';
    const cast = codec.cast(value);
    const label = String(typeof value === 'boolean' && asNumber ? Number(value) : row[name]);
    // If two spellings are equal, the database chooses which one names the group. The text 'null' collides with the
    // group of nulls, and which of the two counts survives is also up to the database.
    const sure = typeof cast !== 'symbol' && typeof value !== 'object' && (labels.get(cast) ?? label) === label;
    if (!sure || label === 'null' || label.includes(Utils.PK_SEPARATOR)) throw ungroupable(name);
    // Different floats can print alike. The group that the database returns last would then take the label.
    if ((casts.get(label) ?? cast) !== cast) throw ungroupable(name);
    labels.set(cast, label);
    casts.set(label, cast);
    return label;
  };
}

/** Answers `em.countBy` from memory, or throws a `Bypass`. */
export async function countByInMemory(read: DriverRead, table: CachedTable, groupBy: readonly unknown[]) {
  const { meta } = read;
  const props = groupBy.map((name) => {
    const prop = typeof name === 'string' ? propertyOf(meta, name) : undefined;
    const single = prop && isPlainColumn(prop, meta) && prop.fieldNames.length === 1 && prop.persist !== false;
    if (!prop || !single || table.rowsMode) throw ungroupable(name);
    return prop;
  });
  if (props.length === 0) throw ungroupable(groupBy);
  const { rows, tree } = await rowsToCount(read, table, [], { grouped: true });
  const labellers = props.map((prop) => groupLabeller(tree.root.reader, prop));
  const counts = new Map<string, number>();
  for (const row of rows) {
    const key = labellers.map((label) => label(row)).join(Utils.PK_SEPARATOR);
    counts.set(key, (counts.get(key) ?? 0) + 1);
  }
  tree.countHits();
  const results: Record<string, number> = {};
  for (const [key, count] of counts) results[key] = count;
  return results;
}
