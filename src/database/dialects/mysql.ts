import { type Codec, inexact, opaque } from '../../keys/codec.ts';
import { collated, flag, localInstant, looseInteger, PRINTABLE_ASCII } from '../../keys/loose.ts';
import { decimal, double } from '../../keys/numbers.ts';
import { padded } from '../../keys/text.ts';
import { day, timeOfDay } from '../../keys/time.ts';
import { mysqlCatalog } from '../catalog/mysql.ts';
import type { Column, Dialect } from './dialect.ts';

const BITS: Record<string, number> = { tinyint: 8, smallint: 16, mediumint: 24, int: 32, integer: 32, bigint: 64 };
const OTHERS = new Map<string, Codec>([
  ['decimal', inexact(decimal)],
  ['numeric', inexact(decimal)],
  ['double', inexact(double)],
  ['date', day],
  ['time', inexact(timeOfDay)],
  ['datetime', localInstant],
  ['timestamp', localInstant],
]);

/** Under these, two printable ASCII strings are equal exactly if they differ in case alone. A language's own may not be. */
const IGNORES_CASE =
  /^(?:(?:utf8(?:mb[34])?|ascii)_(?:general|unicode|unicode_520|0900_a[is]|uca1400(?:_nopad)?_a[is])|latin1_swedish)(?:_nopad)?_ci$/;

const anyText = inexact(collated(PRINTABLE_ASCII));

function textCodec(type: string, collation: string): Codec {
  let codec = anyText;
  if (/^utf8mb4_\w*bin$/.test(collation)) codec = collated(/^\P{Surrogate}*$/u);
  else if (/^(?:utf8|utf8mb3|ascii|latin1)_\w*bin$/.test(collation)) codec = collated(PRINTABLE_ASCII);
  else if (IGNORES_CASE.test(collation)) codec = collated(PRINTABLE_ASCII, (text) => text.toLowerCase());
  if (!/nopad|0900/.test(collation)) return padded(codec);
  // CHAR is stored with blanks that it is not read with.
  return type === 'char' ? anyText : codec;
}

const WHERE_TABLE = 'table_schema = coalesce(?, database()) and table_name = ?';

/** MySQL and MariaDB. */
export const mysql: Dialect = {
  syntax: 'mysql',
  catalog: mysqlCatalog,
  nullsLast: false,

  async describe(query, own, sources) {
    const columns = new Map<string, Column>();
    for (const { schema = null, name } of own) {
      const rows = await query(
        `select column_name as n, column_type as t, collation_name as c from information_schema.columns where ${WHERE_TABLE}`,
        [schema, name],
      );
      for (const { n, t, c } of rows) columns.set(String(n), { type: String(t).toLowerCase(), collation: c as string });
    }
    const views = await query(
      `select table_name as n from information_schema.views where ${sources.map(() => `(${WHERE_TABLE})`).join(' or ')}`,
      sources.flatMap(({ schema = null, name }) => [schema, name]),
    );
    const levels = await query(
      `show session variables where variable_name in ('tx_isolation', 'transaction_isolation')`,
    );
    const strictByDefault = !levels.some(({ Value }) => Value === 'READ-COMMITTED');
    return { columns, strictByDefault, views: views.map(({ n }) => String(n)) };
  },

  kindOf({ type, collation }, runtimeType) {
    const name = /^\w*/.exec(type)?.[0] as string;
    if (Object.hasOwn(BITS, name)) {
      // Any other number reads as true, and does not equal it.
      if (runtimeType === 'boolean') return { codec: flag, unless: '?? not in (0, 1)' };
      return { codec: runtimeType === 'Date' ? opaque : looseInteger(BITS[name], !type.includes('unsigned')) };
    }
    const codec = /^(?:(?:var)?char|\w*text|enum)$/.test(name) ? textCodec(name, collation ?? '') : OTHERS.get(name);
    const reshaped = ['Date', 'boolean', 'any', 'object'].includes(runtimeType);
    return { codec: codec && reshaped ? inexact(codec) : (codec ?? opaque) };
  },

  // A character that the column's character set lacks, or text that is no date.
  isBadValue: (error) => [1267, 1270, 1271, 1525, 3988].includes((error as { errno?: number } | null)?.errno as number),
};
