import type { Query, TableName } from '../table/store.ts';

/** The table's name as PostgreSQL's `regclass` reads it. */
export function regclass({ name, schema }: TableName): string {
  const quote = (part: string) => `"${part.replaceAll('"', '""')}"`;
  // MikroORM leaves `public` out of its SQL, so the search path decides.
  return schema && schema !== 'public' ? `${quote(schema)}.${quote(name)}` : quote(name);
}

/** Every write gives a row a new `xmin` and `ctid`; hashing those is several times faster than hashing the row. */
const ROW_IDENTITY = `t.tableoid::text || ':' || t.xmin::text || t.ctid::text`;
/** Views and foreign tables have no `xmin`. */
const ROW_TEXT = 'row(t.*)::text';

/** Computes versions from the tables themselves, in one statement for any number of them. */
export class Fingerprints {
  /** The expression to hash, by `regclass`. */
  readonly #hashed = new Map<string, string>();

  async read(tables: readonly TableName[], query: Query): Promise<string[]> {
    const names = tables.map(regclass);
    try {
      const hashed = await this.#learn(names, query);
      // The catalog's part changes when row-level security is switched or a column is added.
      const selects = tables.map(
        (_, i) =>
          `(select count(*) || ':' || coalesce(sum(hashtextextended(${hashed[i]}, 0)), 0) from ${escapeMarks(names[i])} t)` +
          ` || (select ':' || relrowsecurity::int || ':' || relnatts from pg_class where oid = ?::regclass)`,
      );
      const [row] = await query(`select to_json(array[${selects.join(', ')}])::text as versions`, names);
      return JSON.parse(row.versions as string);
    } catch (error) {
      // A table may have been replaced by a view.
      for (const name of names) this.#hashed.delete(name);
      throw error;
    }
  }

  async #learn(names: string[], query: Query): Promise<string[]> {
    const known = new Map(names.map((name) => [name, this.#hashed.get(name)]));
    const unknown = [...known.keys()].filter((name) => !known.get(name));
    if (unknown.length > 0) {
      const marks = unknown.map(() => '?').join(', ');
      const rows = await query(
        `select n as name, (select relkind::text from pg_class where oid = n::regclass) as kind from unnest(array[${marks}]) n`,
        unknown,
      );
      for (const { name, kind } of rows as { name: string; kind: string }[]) {
        const expression = ['r', 'p', 'm'].includes(kind) ? ROW_IDENTITY : ROW_TEXT;
        known.set(name, expression);
        this.#hashed.set(name, expression);
      }
    }
    return names.map((name) => known.get(name) as string);
  }
}

/** A `?` in a name is not a parameter. */
export function escapeMarks(sql: string): string {
  return sql.replaceAll('?', '\\?');
}
