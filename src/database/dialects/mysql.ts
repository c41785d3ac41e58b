import { Bypass } from '../../base/bypass.ts';
import {
  ASK_DATABASE,
  type Codec,
  type ComparisonRules,
  comparedByDatabase,
  isString,
  type PatternRules,
  type Scale,
  unknownTypeCodec,
} from '../../base/column-types/codec.ts';
import {
  collatedTextCodec,
  localInstantCodec,
  looseIntegerCodec,
  PRINTABLE_ASCII,
} from '../../base/column-types/mysql-sqlite-codecs.ts';
import { decimalCodec, doubleCodec } from '../../base/column-types/number-codecs.ts';
import { bareNumberScale, integerScale, keyOrderScale, shortDecimalScale } from '../../base/column-types/scales.ts';
import { ignoringTrailingBlanks } from '../../base/column-types/text-codecs.ts';
import { dateCodec, timeOfDayCodec } from '../../base/column-types/time-codecs.ts';
import { mysqlTimeScale } from '../../base/column-types/time-scales.ts';
import { mysqlCatalog } from '../catalog/mysql.ts';
import type { ColumnDescription, Dialect } from './dialect.ts';
import { INTEGER_BOOLEAN } from './integer-boolean.ts';

const INTEGER_BITS: Record<string, number> = {
  tinyint: 8,
  smallint: 16,
  mediumint: 24,
  int: 32,
  integer: 32,
  bigint: 64,
};
const OTHER_CODECS = new Map<string, Codec>([
  ['decimal', comparedByDatabase(decimalCodec)],
  ['numeric', comparedByDatabase(decimalCodec)],
  ['double', comparedByDatabase(doubleCodec)],
  ['date', dateCodec],
  ['time', comparedByDatabase(timeOfDayCodec)],
  ['datetime', localInstantCodec],
  ['timestamp', localInstantCodec],
]);

/**
 * The collations under which two printable ASCII strings are equal exactly when they differ only in case. The
 * collations of particular languages may have other rules.
 */
const CASE_INSENSITIVE_COLLATION =
  /^(?:(?:utf8(?:mb[34])?|ascii)_(?:general|unicode|unicode_520|0900_a[is]|uca1400(?:_nopad)?_a[is])|latin1_swedish)(?:_nopad)?_ci$/;

const UNICODE_BINARY_COLLATION = /^utf8mb4_\w*bin$/;
/** Binary collations of character sets that lack some characters. Memory compares only printable ASCII under them. */
const NARROW_BINARY_COLLATION = /^(?:utf8|utf8mb3|ascii|latin1)_\w*bin$/;

const anyText = comparedByDatabase(collatedTextCodec(PRINTABLE_ASCII));

function codecForCollation(type: string, collation: string): Codec {
  let codec = anyText;
  if (UNICODE_BINARY_COLLATION.test(collation)) codec = collatedTextCodec(/^\P{Surrogate}*$/u);
  else if (NARROW_BINARY_COLLATION.test(collation)) codec = collatedTextCodec(PRINTABLE_ASCII);
  else if (CASE_INSENSITIVE_COLLATION.test(collation))
    codec = collatedTextCodec(PRINTABLE_ASCII, (text) => text.toLowerCase());
  if (!/nopad|0900/.test(collation)) return ignoringTrailingBlanks(codec);
  if (type !== 'char') return codec;
  // CHAR is stored padded with blanks, and read without them. Under a no-pad collation, MariaDB may compare those
  // blanks. MySQL does so only with a key that ends in a blank.
  if (!collation.includes('0900')) return anyText;
  return { ...codec, cast: (value) => (isString(value) && value.endsWith(' ') ? ASK_DATABASE : codec.cast(value)) };
}

/** A pattern with a backslash is left to the database, as the meaning of a backslash depends on the SQL mode. */
const PATTERNS: PatternRules = { escapes: false, ignoresCase: false, takes: (pattern) => !pattern.includes('\\') };
const ASCII_PATTERNS: PatternRules = {
  ...PATTERNS,
  takes: (pattern) => PATTERNS.takes(pattern) && PRINTABLE_ASCII.test(pattern),
  unsure: /[^ -~]/,
};

function textRules(type: string, collation: string): ComparisonRules {
  // An enum sorts in the order of its labels but compares as text, so its sort order is of no use for ranges.
  const own = { collated: type !== 'enum' };
  if (UNICODE_BINARY_COLLATION.test(collation)) return { ...own, like: PATTERNS };
  if (NARROW_BINARY_COLLATION.test(collation)) return { ...own, like: ASCII_PATTERNS };
  return {
    ...own,
    like: CASE_INSENSITIVE_COLLATION.test(collation) ? { ...ASCII_PATTERNS, ignoresCase: true } : undefined,
  };
}

const SCALES = new Map<string, Scale>([
  ['double', bareNumberScale],
  ['date', mysqlTimeScale],
  ['datetime', mysqlTimeScale],
  ['time', { ...keyOrderScale(timeOfDayCodec), temporal: true }],
  // TIMESTAMP is compared as an instant, and one wall-clock time can stand for two instants, so nothing gets a point.
  ['timestamp', { place: () => undefined, bound: () => undefined, temporal: true }],
]);

const TIME_MAY_BE_ROUNDED = new Bypass('condition', 'a time has more digits than its column, and MySQL may round it', {
  remedy: "Round it to the column's precision",
});

/**
 * Wraps a scale, so that a time with more fractional digits than its column sends the read to SQL. MySQL may round such
 * a time: always for TIME, and otherwise when it looks for an equal value in an index. That depends on the query plan,
 * so asking the database about the one comparison would not do.
 */
function bypassIfRounded(scale: Scale, digits: number, { inRanges }: { inRanges: boolean }): Scale {
  const finer = new RegExp(`\\.\\d{${digits},}[1-9]`);
  return {
    ...scale,
    bound(literal, listed) {
      const isRange = listed === undefined;
      if ((inRanges || !isRange) && finer.test(String(literal))) throw TIME_MAY_BE_ROUNDED;
      return scale.bound(literal, listed);
    },
  };
}

function scaleOf(name: string, type: string): Scale | undefined {
  const digits = /\d+/.exec(type)?.[0];
  if (name === 'decimal') return shortDecimalScale(Number(digits ?? 10));
  const scale = SCALES.get(name);
  return scale?.temporal ? bypassIfRounded(scale, Number(digits ?? 0), { inRanges: name === 'time' }) : scale;
}

const WHERE_TABLE = 'table_schema = coalesce(?, database()) and table_name = ?';
/** MariaDB spells a missing default as the text NULL, which on MySQL would be that very text. */
const FALLBACK = `case when extra like '%auto_increment%' then 'serial' when column_default = 'uuid()' then 'uuid'
  when is_nullable = 'YES' and (column_default is null or column_default = 'NULL' and version() like '%MariaDB%') then 'null' end`;

/** The dialect of MySQL and MariaDB. */
export const mysqlDialect: Dialect = {
  syntax: 'mysql',
  catalog: mysqlCatalog,
  nullsLast: false,

  async describe(query, own, sources) {
    const columns = new Map<string, ColumnDescription>();
    for (const { schema = null, name } of own) {
      const rows = await query(
        `select column_name as n, column_type as t, collation_name as c, extra as e, ${FALLBACK} as f
         from information_schema.columns where ${WHERE_TABLE}`,
        [schema, name],
      );
      for (const { n, t, c, e, f } of rows) {
        const computed = /\bgenerated|on update/i.test(String(e));
        const fallback = computed ? undefined : ((f ?? undefined) as ColumnDescription['fallback']);
        columns.set(String(n), { type: String(t).toLowerCase(), collation: c as string, computed, fallback });
      }
    }
    const views = await query(
      `select table_name as n from information_schema.views where ${sources.map(() => `(${WHERE_TABLE})`).join(' or ')}`,
      sources.flatMap(({ schema = null, name }) => [schema, name]),
    );
    const levels = await query(
      `show session variables where variable_name in ('tx_isolation', 'transaction_isolation')`,
    );
    const repeatableReadByDefault = !levels.some(({ Value }) => Value === 'READ-COMMITTED');
    return { columns, repeatableReadByDefault, views: views.map(({ n }) => String(n)) };
  },

  columnTypeOf({ type, collation }, runtimeType) {
    const name = /^\w*/.exec(type)?.[0] as string;
    if (Object.hasOwn(INTEGER_BITS, name)) {
      if (runtimeType === 'boolean') return INTEGER_BOOLEAN;
      const codec = looseIntegerCodec(INTEGER_BITS[name], !type.includes('unsigned'));
      return runtimeType === 'Date' ? { codec: unknownTypeCodec } : { codec, rules: { scale: integerScale(codec) } };
    }
    const isText = /^(?:(?:var)?char|\w*text|enum)$/.test(name);
    const codec = isText ? codecForCollation(name, collation ?? '') : OTHER_CODECS.get(name);
    const rules = isText ? textRules(name, collation ?? '') : { scale: scaleOf(name, type) };
    if (!codec || !['Date', 'boolean', 'any', 'object'].includes(runtimeType))
      return { codec: codec ?? unknownTypeCodec, rules };
    return {
      codec: comparedByDatabase(codec),
      rules: runtimeType === 'Date' && rules.scale?.temporal ? rules : undefined,
    };
  },

  // These errors mean a character that the column's character set lacks, or text that is not a date.
  isBadValue: (error) => [1267, 1270, 1271, 1525, 3988].includes((error as { errno?: number } | null)?.errno as number),
};
