import { dotted } from '../../base/sql.ts';
import { inexact, opaque } from '../../keys/codec.ts';
import { collated, flag, localInstant, looseInteger } from '../../keys/loose.ts';
import { text } from '../../keys/text.ts';
import { day } from '../../keys/time.ts';
import { sqliteCatalog } from '../catalog/sqlite.ts';
import type { Column, Dialect } from './dialect.ts';

const hasTextAffinity = (type: string) => !type.includes('int') && /char|clob|text/.test(type);

/** NOCASE folds ASCII alone. */
const nocase = collated(/^[^\0\p{Surrogate}]*$/u, (key) => key.replace(/[A-Z]+/g, (run) => run.toLowerCase()));

/** The catalog does not list collations, but a union compares as its first column does. */
const COLLATION = `(select case when x = 'A' then 'nocase' when x = 'a ' then 'rtrim' end
  from (select ?? as x from ?? where 0 union all select 'a' limit 1))`.replace(/\s+/g, ' ');

export const sqlite: Dialect = {
  syntax: 'sqlite',
  catalog: sqliteCatalog,
  nullsLast: false,

  async describe(query, own, sources) {
    const columns = new Map<string, Column>();
    for (const { schema, name } of own) {
      const rows = await query('select name, lower(type) as type from pragma_table_xinfo(?, ?)', [
        name,
        schema ?? null,
      ]);
      const texts = rows.filter(({ type }) => hasTextAffinity(type as string));
      const [collations] = await query(
        `select ${['1', ...texts.map((_, i) => `${COLLATION} as c${i}`)].join(', ')}`,
        texts.flatMap((row) => [row.name, dotted({ schema, name })]),
      );
      for (const row of rows) {
        const collation = collations[`c${texts.indexOf(row)}`] as string | undefined;
        columns.set(row.name as string, { type: row.type as string, collation });
      }
    }
    const views = await query(`select name from pragma_table_list where type = 'view' and lower(name) in (?)`, [
      sources.map(({ name }) => name.toLowerCase()),
    ]);
    // Every transaction is serializable.
    return { columns, strictByDefault: true, views: views.map(({ name }) => name as string) };
  },

  kindOf({ type, collation }, runtimeType) {
    if (runtimeType === 'Date') return { codec: localInstant };
    if (type.includes('int')) {
      // Any column can hold any value. One that is no integer makes the index defer to the database.
      return runtimeType === 'boolean' ? { codec: flag, unless: '?? not in (0, 1)' } : { codec: looseInteger(64) };
    }
    if (type === 'date') return { codec: day };
    if (!hasTextAffinity(type) || runtimeType === 'boolean') return { codec: opaque };
    if (!collation) return { codec: text };
    return { codec: collation === 'nocase' ? nocase : inexact(text) };
  },

  isBadValue: () => false,
};
