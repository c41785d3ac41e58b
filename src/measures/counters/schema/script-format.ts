// Our statements among MikroORM's, in a form that its tools keep whole.

/**
 * The migrator cuts a script where a line ends in a semicolon, unless an odd number of quotes has come before.
 * So ours has one such line, and an even number.
 */
const protectFromSplitting = (statement: string) =>
  statement.replaceAll(';\n', '; \n').replace(/;$/, statement.split("'").length % 2 ? ';' : " /* ' */;");

export const joinScript = (before: readonly string[], statements: string, after: readonly string[]) =>
  before.length + after.length === 0
    ? statements
    : `${[...before.map(protectFromSplitting), statements.trim(), ...after.map(protectFromSplitting)].filter(Boolean).join('\n\n')}\n`;

/** Before version 6.6, the migrator makes a statement of each line. */
export function rejoinDoBlocks(lines: readonly string[]): string[] {
  const statements: string[] = [];
  for (const line of lines) {
    const last = statements.at(-1) ?? '';
    const tag = /^do (\$fc\d+\$)/.exec(last)?.[1];
    statements.push(tag && last.lastIndexOf(tag) === last.indexOf(tag) ? `${statements.pop()}\n${line}` : line);
  }
  return statements;
}
