// Recognises the simple reads and writes that MikroORM itself generates. They can skip the SQL parser, so statements on
// tables that are not cached stay as fast as without the cache.

/** Finds a second statement, a comment, or a parenthesis that could be a function call. */
const NOT_PLAIN =
  /[;#]|\/\*|--|\((?<![ (](?:in|and|or|not|where|on|from|join|exists|values) \(| count\(|\(\(|[,=] \()/g;

const NAME = '(?:"\\w+"|`\\w+`)';
/**
 * The start of a simple write. Only PostgreSQL's may name a schema, as MySQL's schemas must be noted for the catalog.
 */
const WRITE = new RegExp(
  `^(?:insert into|update|delete from) (?:"\\w+"\\.)?(${NAME})(?: as ${NAME})?(?: set| where| \\((?:${NAME}, )*${NAME}\\) values) `,
);

function isPlainFrom(sql: string, from: number): boolean {
  NOT_PLAIN.lastIndex = from;
  return !NOT_PLAIN.test(sql);
}

/** Whether the SQL is a single SELECT that calls no function, other than `count`. */
export const isPlainSelect = (sql: string) => sql.startsWith('select ') && isPlainFrom(sql, 0);

/** Returns the table's name if the SQL is a single write to one table that calls no function. */
export function plainWriteTarget(sql: string): string | undefined {
  const match = WRITE.exec(sql);
  return match && isPlainFrom(sql, match[0].length) ? match[1].slice(1, -1) : undefined;
}
