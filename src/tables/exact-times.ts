import type { EntityMetadata } from '@mikro-orm/core';
import { recordLostPrecision } from '../base/column-types/time-scales.ts';
import type { RowData } from '../base/sql-types.ts';
import type { Dialect } from '../database/dialects/dialect.ts';

type MapRow = (raw: RowData) => RowData;

/** `map`, but each Date that it makes still knows its column's exact value. */
export function withExactTimes(meta: EntityMetadata, { syntax }: Dialect, map: MapRow): MapRow {
  const props = meta.props.filter(({ runtimeType, fieldNames }) => runtimeType === 'Date' && fieldNames?.length === 1);
  if (props.length === 0) return map;
  // SQLite compares a time that is stored as text as it does any text.
  const stored = { asText: syntax === 'sqlite' };
  return (raw) => {
    const data = map(raw);
    for (const { name, fieldNames } of props) {
      const [date, text] = [data[name], raw[fieldNames[0]]];
      // A driver that is set to make its own Dates has lost the rest already.
      if (date instanceof Date && typeof text !== 'number')
        recordLostPrecision(date, typeof text === 'string' ? text : '', stored);
    }
    return data;
  };
}
