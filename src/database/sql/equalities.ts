// Reads the constants in a statement, and the values that a condition demands of a row's columns.
import type { ColumnValues, SqlConstant } from '../../base/row-write.ts';
import { comparableName } from '../../base/sql-types.ts';
import { wordSet } from './lexer.ts';
import { END, isName, splitAt, type Token } from './token-tree.ts';

const WORD_CONSTANTS = new Map<string, SqlConstant>([
  ['true', true],
  ['false', false],
  ['null', null],
]);
/** These bind more tightly than AND in every dialect. BETWEEN, CASE, XOR and MySQL's `||` are among those that do not. */
const COMPARING = wordSet('. = < > ! is not in like ilike null true false');
/** Stands for a condition of which nothing is known. */
const ANY_ROW: ColumnValues[] = [{}];

/** The value of a whole number, a boolean, NULL or a string without escapes. Undefined for any other expression. */
function constantOf(tokens: readonly Token[]): SqlConstant | undefined {
  const [{ kind, word, text } = END] = tokens;
  if (tokens.at(-1)?.kind === 'number' && tokens.length === (text === '-' ? 2 : 1)) {
    const number = Number(tokens.map((token) => token.text).join(''));
    return Number.isSafeInteger(number) ? number : undefined;
  }
  if (tokens.length !== 1) return undefined;
  if (kind !== 'text') return WORD_CONSTANTS.get(word);
  return /^'[^\\]*$/.test(text) ? text.slice(1, -1).replaceAll("''", "'") : undefined;
}

/** The column that `name` or `table.name` stands for. */
export function columnOf(tokens: readonly Token[]): string | undefined {
  const isPath = tokens.length % 2 === 1 && tokens.every((token, i) => (i % 2 ? token.word === '.' : isName(token)));
  return isPath ? comparableName(tokens[tokens.length - 1].text) : undefined;
}

/** The items of a list in parentheses. Anything else is a list of one. */
export const itemsOf = (tokens: readonly Token[]) =>
  tokens.length === 1 && tokens[0].word === '(' ? splitAt(tokens[0].inner, ',') : [tokens];

/** Pairs columns with expressions, and keeps those whose expression is a constant. */
export function valuesOf(columns: readonly (string | undefined)[], items: readonly (readonly Token[])[]): ColumnValues {
  const pairs = items.length === columns.length ? columns.map((column, i) => [column, constantOf(items[i])]) : [];
  return Object.fromEntries(pairs.filter((pair) => !pair.includes(undefined)));
}

/** Reads `a = 1`, `a in (1, 2)`, the same with lists of columns, or a condition in parentheses. */
function equalitiesOfTest(tokens: readonly Token[]): ColumnValues[] {
  const last = tokens[tokens.length - 1];
  if (tokens.length === 1 && last.word === '(') return equalitiesOf(last.inner);
  const at = tokens.findIndex(({ kind, word, text }) => word === 'in' || (kind === 'operator' && text === '='));
  if (at === -1) return ANY_ROW;
  const [columns, right] = [itemsOf(tokens.slice(0, at)).map(columnOf), tokens.slice(at + 1)];
  if (tokens[at].word !== 'in') return [valuesOf(columns, itemsOf(right))];
  if (right.length !== 1 || last.word !== '(') return ANY_ROW;
  // SQLite wants VALUES before a list of lists.
  const list = last.inner[0]?.word === 'values' ? last.inner.slice(1) : last.inner;
  return splitAt(list, ',').map((item) => valuesOf(columns, itemsOf(item)));
}

/** Whether the tokens are one operand of AND, so that the condition was rightly split around them. */
function isSingleTest(tokens: readonly Token[]): boolean {
  const isOperand = ({ kind }: Token) => kind === 'name' || kind === 'text' || kind === 'number' || kind === 'group';
  const isPart = (token: Token, i: number) =>
    isOperand(token) ||
    COMPARING.has(token.word) ||
    (token.text === '-' && tokens[i + 1]?.kind === 'number') ||
    // A word before a comparison is a column without quotes.
    (i === 0 && /^(?:[.=<>!]|is|in|i?like)$/.test(tokens[1]?.word));
  return tokens.length > 0 && tokens.every(isPart);
}

/** Lists sets of values, such that each row that meets the condition has one of those sets. */
export function equalitiesOf(condition: readonly Token[]): ColumnValues[] {
  const alternatives = splitAt(condition, 'or').map((tokens) => splitAt(tokens, 'and'));
  if (!alternatives.flat().every(isSingleTest)) return ANY_ROW;
  return alternatives.flatMap((tests) => {
    // Only the first list of choices is used, so that the result cannot outgrow the statement.
    const all = tests.map(equalitiesOfTest);
    const common = Object.assign({}, ...all.filter((choices) => choices.length === 1).flat());
    return (all.find((choices) => choices.length > 1) ?? ANY_ROW).map((choice) => ({ ...choice, ...common }));
  });
}
