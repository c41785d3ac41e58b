// One look at the forms that MikroORM itself writes, which spares most statements a full reading.

/** A second statement, a comment, or a parenthesis that could make a call. */
const NOT_PLAIN =
  /[;#]|\/\*|--|\((?<![ (](?:in|and|or|not|where|on|from|join|exists|values) \(| count\(|\(\(|[,=] \()/g;

const NAME = '(?:"\\w+"|`\\w+`)';
/** Only PostgreSQL's may name a schema, as MySQL's catalog must be told of each. */
const WRITE = new RegExp(
  `^(?:insert into|update|delete from) (?:"\\w+"\\.)?(${NAME})(?: as ${NAME})?(?: set| where| \\((?:${NAME}, )*${NAME}\\) values) `,
);

function isPlainFrom(sql: string, from: number): boolean {
  NOT_PLAIN.lastIndex = from;
  return !NOT_PLAIN.test(sql);
}

/** Whether it is a lone SELECT that calls nothing. */
export const isPlainSelect = (sql: string) => sql.startsWith('select ') && isPlainFrom(sql, 0);

/** The table, if it is a lone write to one table that calls nothing. */
export function plainWriteTarget(sql: string): string | undefined {
  const match = WRITE.exec(sql);
  return match && isPlainFrom(sql, match[0].length) ? match[1].slice(1, -1) : undefined;
}
