import type { EntityMetadata } from '@mikro-orm/core';
import { recordLostPrecision } from '../base/column-types/time-scales.ts';
import type { RowData } from '../base/sql-types.ts';
import type { Dialect } from '../database/dialects/dialect.ts';

type MapRow = (raw: RowData) => RowData;

/**
 * Wraps a row mapper, so that each Date remembers what it lost of the column's value, such as microseconds. Memory
 * needs the exact value to compare and sort as the database does.
 */
export function withExactTimes(meta: EntityMetadata, { syntax }: Dialect, map: MapRow): MapRow {
  const props = meta.props.filter(({ runtimeType, fieldNames }) => runtimeType === 'Date' && fieldNames?.length === 1);
  if (props.length === 0) return map;
  // SQLite compares a time that is stored as text like any other text.
  const stored = { asText: syntax === 'sqlite' };
  return (raw) => {
    const data = map(raw);
    for (const { name, fieldNames } of props) {
      const [date, text] = [data[name], raw[fieldNames[0]]];
      // If the driver is set up to make its own Dates, the exact value is lost already.
      if (date instanceof Date && typeof text !== 'number')
        recordLostPrecision(date, typeof text === 'string' ? text : '', stored);
    }
    return data;
  };
}
