import { comparedByDatabase, type PatternRules, unknownTypeCodec } from '../../base/column-types/codec.ts';
import {
  collatedTextCodec,
  localInstantCodec,
  looseIntegerCodec,
} from '../../base/column-types/mysql-sqlite-codecs.ts';
import { bareNumberScale, integerScale, keyOrderScale, shortDecimalScale } from '../../base/column-types/scales.ts';
import { lowerAscii, textCodec } from '../../base/column-types/text-codecs.ts';
import { dateCodec } from '../../base/column-types/time-codecs.ts';
import { epochMillisScale } from '../../base/column-types/time-scales.ts';
import { dottedName } from '../../base/sql-types.ts';
import { sqliteCatalog } from '../catalog/sqlite.ts';
import type { ColumnDescription, Dialect } from './dialect.ts';
import { INTEGER_BOOLEAN } from './integer-boolean.ts';

const hasTextAffinity = (type: string) => !type.includes('int') && /char|clob|text/.test(type);

/** SQLite's NOCASE collation ignores the case of ASCII letters only. */
const nocaseCodec = collatedTextCodec(/^[^\0\p{Surrogate}]*$/u, lowerAscii);

/** Finds a column's collation by trying it, as the catalog lists none. A union compares as its first branch does. */
const COLLATION = `(select case when x = 'A' then 'nocase' when x = 'a ' then 'rtrim' end
  from (select ?? as x from ?? where 0 union all select 'a' limit 1))`.replace(/\s+/g, ' ');

/** Tests that LIKE ignores the case of ASCII letters only, as a pragma or an extension can change that. */
const USUAL_LIKE = `'a' like 'A' and char(228) not like char(196) as usual`;
const PATTERNS: PatternRules = { escapes: false, ignoresCase: true, takes: () => true, unsure: /\0/ };

/** The rules of a column with numeric affinity, which reads text in a condition as the number that it spells. */
const NUMERIC = { scale: { place: bareNumberScale.place, bound: shortDecimalScale(0).bound } };
const EPOCH = { scale: epochMillisScale };
const INTEGER = { codec: looseIntegerCodec(64), rules: { scale: integerScale(looseIntegerCodec(64)) } };

export const sqliteDialect: Dialect = {
  syntax: 'sqlite',
  catalog: sqliteCatalog,
  nullsLast: false,

  async describe(query, own, sources) {
    const columns = new Map<string, ColumnDescription>();
    for (const { schema, name } of own) {
      const rows = await query('select name, lower(type) as type, hidden from pragma_table_xinfo(?, ?)', [
        name,
        schema ?? null,
      ]);
      const texts = rows.filter(({ type }) => hasTextAffinity(type as string));
      const [collations] = await query(
        `select ${[USUAL_LIKE, ...texts.map((_, i) => `${COLLATION} as c${i}`)].join(', ')}`,
        texts.flatMap((row) => [row.name, dottedName({ schema, name })]),
      );
      for (const row of rows) {
        const collation = collations[`c${texts.indexOf(row)}`] as string | undefined;
        const patterns = Number(collations.usual) === 1 ? 'ascii-case' : undefined;
        columns.set(row.name as string, { type: row.type as string, collation, patterns, computed: !!row.hidden });
      }
    }
    const views = await query(`select name from pragma_table_list where type = 'view' and lower(name) in (?)`, [
      sources.map(({ name }) => name.toLowerCase()),
    ]);
    // Every transaction in SQLite is serializable.
    return { columns, repeatableReadByDefault: true, views: views.map(({ name }) => name as string) };
  },

  columnTypeOf({ type, collation, patterns }, runtimeType) {
    if (runtimeType === 'Date') return { codec: localInstantCodec, rules: hasTextAffinity(type) ? undefined : EPOCH };
    // Any SQLite column can hold any value. If a row has one that is no integer, the index defers to the database.
    if (type.includes('int')) return runtimeType === 'boolean' ? INTEGER_BOOLEAN : INTEGER;
    if (type === 'date') return { codec: dateCodec, rules: { scale: keyOrderScale(dateCodec) } };
    if (runtimeType === 'boolean') return { codec: unknownTypeCodec };
    if (!hasTextAffinity(type))
      return { codec: unknownTypeCodec, rules: type && !type.includes('blob') ? NUMERIC : undefined };
    const rules = { collated: true, like: patterns ? PATTERNS : undefined };
    if (!collation) return { codec: textCodec, rules };
    return { codec: collation === 'nocase' ? nocaseCodec : comparedByDatabase(textCodec), rules };
  },

  isBadValue: () => false,
};
