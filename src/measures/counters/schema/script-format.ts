// Formats our statements so that MikroORM's tools, which split scripts by simple rules, keep each of them whole.

/**
 * The migrator splits a script where a line ends in a semicolon, unless an odd number of quotes has come before. So
 * this adds a space after each such semicolon but the last, and makes the number of quotes even.
 */
const protectFromSplitting = (statement: string) =>
  statement.replaceAll(';\n', '; \n').replace(/;$/, statement.split("'").length % 2 ? ';' : " /* ' */;");

/** Puts our statements before and after MikroORM's. If we have none, its text is returned unchanged. */
export const joinScript = (before: readonly string[], statements: string, after: readonly string[]) =>
  before.length + after.length === 0
    ? statements
    : `${[...before.map(protectFromSplitting), statements.trim(), ...after.map(protectFromSplitting)].filter(Boolean).join('\n\n')}\n`;

/** Before MikroORM 6.6, the migrator makes a statement of each line. This joins the lines of our `DO` blocks again. */
export function rejoinDoBlocks(lines: readonly string[]): string[] {
  const statements: string[] = [];
  for (const line of lines) {
    const last = statements.at(-1) ?? '';
    const tag = /^do (\$fc\d+\$)/.exec(last)?.[1];
    statements.push(tag && last.lastIndexOf(tag) === last.indexOf(tag) ? `${statements.pop()}\n${line}` : line);
  }
  return statements;
}
