/** A piece of SQL, with MikroORM's placeholders for its values. */
export class Sql {
  readonly text: string;
  readonly params: readonly unknown[];

  constructor(text: string, params: readonly unknown[] = []) {
    this.text = text;
    this.params = params;
  }
}

/** Takes no strings, so that a value cannot become SQL by mistake. */
export function sql(strings: readonly string[], ...parts: readonly (Sql | number)[]): Sql {
  let text = strings[0];
  let params: readonly unknown[] = [];
  parts.forEach((part, i) => {
    text += (typeof part === 'number' ? part : part.text) + strings[i + 1];
    if (typeof part !== 'number' && part.params.length > 0) params = params.concat(part.params);
  });
  return new Sql(text, params);
}

export const NOTHING = new Sql('');

export const param = (value: unknown) => new Sql('?', [value]);

/** Finished SQL, in which a question mark is no placeholder. */
export const verbatim = (text: string) => new Sql(text.replace(/(?<!\\)\?/g, '\\?'));

export function joined(parts: readonly Sql[], separator = ', '): Sql {
  const params: unknown[] = [];
  for (const part of parts) for (const value of part.params) params.push(value);
  return new Sql(parts.map(({ text }) => text).join(separator), params);
}

/** Undefined if there are no tests. */
export function allOf(tests: readonly (Sql | undefined)[]): Sql | undefined {
  const given = tests.filter((test) => test !== undefined);
  return given.length > 0 ? joined(given, ' and ') : undefined;
}

export const whereAll = (tests: readonly (Sql | undefined)[]) =>
  tests.some(Boolean) ? sql` where ${allOf(tests) as Sql}` : NOTHING;

export const tuple = (parts: readonly Sql[]) => (parts.length === 1 ? parts[0] : sql`(${joined(parts)})`);

export const pairwiseEqual = (left: readonly Sql[], right: readonly Sql[]) =>
  joined(
    left.map((one, i) => sql`${one} = ${right[i]}`),
    ' and ',
  );

/** The list after `select`. Its names are made up here, and are unlike those of any entity's columns. */
export class SelectList {
  readonly #items: Sql[] = [];

  get size(): number {
    return this.#items.length;
  }

  /** The name under which `item` is selected. */
  add(item: Sql): string {
    const same = ({ text, params }: Sql) => text === item.text && params.every((one, i) => one === item.params[i]);
    const at = this.#items.findIndex(same);
    return `fc_${at === -1 ? this.#items.push(item) - 1 : at}`;
  }

  toSql(): Sql {
    return this.size > 0 ? joined(this.#items.map((item, i) => sql`${item} as fc_${i}`)) : sql`1 as fc_0`;
  }
}

/** One of those names, as the statement around it refers to it. */
export const named = (alias: string, name: string) => new Sql(`${alias}.${name}`);
