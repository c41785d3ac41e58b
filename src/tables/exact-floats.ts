// With `extra_float_digits` below 1, PostgreSQL prints floats rounded but compares the stored values. Entities get the
// printed value, as they do without the cache. A load also reads the stored value, which memory uses to compare.
import type { EntityProperty } from '@mikro-orm/core';
import type { RowData } from '../base/sql-types.ts';
import { quoteIdentifier } from '../database/postgres/quoting.ts';

/** A hidden property of a row, with the stored values that differ from the printed ones. Copies of the row lack it. */
const STORED = Symbol('finderCache.stored');
const BITS_COLUMN = 'finder_cache_floats';

type RowWithStoredValues = RowData & { [STORED]?: RowData };

/** Whether a row may carry a stored value for this property. Other properties are read in a faster way. */
export function mayBeRounded({ primary, targetMeta, runtimeType, columnTypes }: EntityProperty): boolean {
  const declared = columnTypes?.[0] ?? '';
  // Keys keep the printed value, as MikroORM itself tells rows apart and follows relations by it.
  if (primary || targetMeta) return false;
  return /float|double|real/i.test(declared) || (runtimeType === 'number' && !/int|serial/i.test(declared));
}

export const storedValue = (data: RowWithStoredValues, property: string): unknown =>
  data[STORED]?.[property] ?? data[property];

/** Wraps a statement to add one column, which holds the bits of these properties' values in hex. */
export function selectFloatBits(sql: string, props: readonly EntityProperty[]): string {
  const bits = props.map(({ fieldNames }) => `float8send(coalesce(f.${quoteIdentifier(fieldNames[0])}, 0))`);
  return `select f.*, encode(${bits.join(' || ')}, 'hex') as ${BITS_COLUMN} from (${sql}) f`;
}

/**
 * Wraps a row mapper, so that it takes the column that `selectFloatBits` adds and notes the stored values on the row.
 */
export function withExactFloats(
  props: readonly EntityProperty[],
  map: (raw: RowData) => RowData,
): (raw: RowData) => RowData {
  return ({ [BITS_COLUMN]: hex, ...raw }) => {
    const [data, bits] = [map(raw), Buffer.from(hex as string, 'hex')];
    let stored: RowData | undefined;
    for (const [i, { name }] of props.entries()) {
      const value = bits.readDoubleBE(i * 8);
      if (data[name] != null && data[name] !== value) stored = { ...stored, [name]: value };
    }
    return stored ? Object.defineProperty(data, STORED, { value: stored }) : data;
  };
}
