// Turns the joins and the `where` clause by which MikroORM selects some rows into a test that keeps every row.
import { andSql, joinSql, SqlFragment, sql } from '../../base/sql-fragment.ts';
import { SqlLexer, type SqlSyntax } from '../../database/sql/lexer.ts';

interface RowTest {
  /** The left joins that `test` reads. */
  readonly joins: SqlFragment;
  readonly test: SqlFragment;
}

interface Clause {
  readonly keyword: string;
  readonly body: SqlFragment;
}

const KEYWORD = /^(?:inner join|left join|on|where)(?= )/;

const countParams = (text: string) => text.match(/(?<!\\)\?\??/g)?.length ?? 0;

/** Splits at the keywords that are outside all quotes and parentheses. */
function clausesOf({ text, params }: SqlFragment, syntax: SqlSyntax): Clause[] {
  const found: { keyword: string; at: number }[] = [];
  const lexer = new SqlLexer(text, syntax);
  for (let depth = 0; !lexer.done && found.at(-1)?.keyword !== 'where'; lexer.next()) {
    depth += Number(lexer.token === '(') - Number(lexer.token === ')');
    const keyword = depth === 0 && KEYWORD.exec(text.slice(lexer.position))?.[0];
    if (keyword) found.push({ keyword, at: lexer.position });
  }
  const left = [...params];
  return found.map(({ keyword, at }, i) => {
    const body = text.slice(at + keyword.length, found[i + 1]?.at).trim();
    return {
      keyword,
      body: new SqlFragment(body, left.splice(0, i + 1 < found.length ? countParams(body) : Infinity)),
    };
  });
}

/** `rest` is the part of a statement that follows its table. Its joins must give at most one row for each row. */
export function rowTestOf(rest: SqlFragment, syntax: SqlSyntax): RowTest {
  const clauses = clausesOf(rest, syntax);
  const joins = clauses.flatMap(({ keyword, body }) => {
    if (keyword === 'where') return [];
    return keyword === 'on' ? sql` on ${body}` : sql` left join ${body}`;
  });
  // An inner join drops the rows that find no match. After a left join, its `on` is true for all the others.
  const tests = clauses.filter(({ keyword }, i) => keyword === 'where' || clauses[i - 1]?.keyword === 'inner join');
  return { joins: joinSql(joins, ''), test: andSql(tests.map(({ body }) => sql`(${body})`)) ?? sql`1 = 1` };
}
