/** A piece of SQL together with its parameters, each of which is a `?` in the text, as MikroORM expects. */
export class SqlFragment {
  readonly text: string;
  readonly params: readonly unknown[];

  constructor(text: string, params: readonly unknown[] = []) {
    this.text = text;
    this.params = params;
  }
}

/**
 * The template tag that builds a fragment from others. It accepts no strings, so a value cannot become SQL by mistake.
 */
export function sql(strings: readonly string[], ...parts: readonly (SqlFragment | number)[]): SqlFragment {
  let text = strings[0];
  let params: readonly unknown[] = [];
  parts.forEach((part, i) => {
    text += (typeof part === 'number' ? part : part.text) + strings[i + 1];
    if (typeof part !== 'number' && part.params.length > 0) params = params.concat(part.params);
  });
  return new SqlFragment(text, params);
}

export const EMPTY_SQL = new SqlFragment('');

export const sqlParam = (value: unknown) => new SqlFragment('?', [value]);

/**
 * Wraps finished SQL that has no parameters. Its question marks are escaped, so that none is taken for a placeholder.
 */
export const verbatimSql = (text: string) => new SqlFragment(text.replace(/(?<!\\)\?/g, '\\?'));

export function joinSql(parts: readonly SqlFragment[], separator = ', '): SqlFragment {
  const params: unknown[] = [];
  for (const part of parts) for (const value of part.params) params.push(value);
  return new SqlFragment(parts.map(({ text }) => text).join(separator), params);
}

/** Joins the given conditions with `and`. Returns undefined if there are none. */
export function andSql(tests: readonly (SqlFragment | undefined)[]): SqlFragment | undefined {
  const given = tests.filter((test) => test !== undefined);
  return given.length > 0 ? joinSql(given, ' and ') : undefined;
}

export const whereSql = (tests: readonly (SqlFragment | undefined)[]) =>
  tests.some(Boolean) ? sql` where ${andSql(tests) as SqlFragment}` : EMPTY_SQL;

export const tupleSql = (parts: readonly SqlFragment[]) => (parts.length === 1 ? parts[0] : sql`(${joinSql(parts)})`);

export const pairwiseEqual = (left: readonly SqlFragment[], right: readonly SqlFragment[]) =>
  joinSql(
    left.map((one, i) => sql`${one} = ${right[i]}`),
    ' and ',
  );

/** Collects the expressions after `select`. It names them fc_0, fc_1 and so on, to avoid any entity's column names. */
export class SelectList {
  readonly #items: SqlFragment[] = [];

  get size(): number {
    return this.#items.length;
  }

  /** Adds an expression, unless the list has an equal one, and returns the name under which it is selected. */
  add(item: SqlFragment): string {
    const same = ({ text, params }: SqlFragment) =>
      text === item.text && params.every((one, i) => one === item.params[i]);
    const at = this.#items.findIndex(same);
    return `fc_${at === -1 ? this.#items.push(item) - 1 : at}`;
  }

  toSql(): SqlFragment {
    return this.size > 0 ? joinSql(this.#items.map((item, i) => sql`${item} as fc_${i}`)) : sql`1 as fc_0`;
  }
}

/** Refers to a column of a subquery from outside it. `name` is one that `SelectList.add` returned. */
export const selectedColumn = (alias: string, name: string) => new SqlFragment(`${alias}.${name}`);
