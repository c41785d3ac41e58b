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
/** With one of these, AND is not the operator that joins the tests, or the tokens are more than a condition. */
const NOT_A_CONJUNCTION = wordSet('between case xor select with values table order limit');
/** No index takes a much longer key, and a longer string is not worth decoding. */
const MAX_KEY_LENGTH = 3000;
/** Stands for a condition of which nothing is known. */
const ANY_ROW: ColumnValues[] = [{}];

/** Decodes a string in single quotes, unless a backslash in it escapes anything but a quote or itself. */
function stringOf({ text, hasEscapes }: Token): string | undefined {
  if (text[0] !== "'" || text.length > MAX_KEY_LENGTH) return undefined;
  const body = text.slice(1, -1);
  if (!hasEscapes) return body.replaceAll("''", "'");
  return /^(?:[^\\]|\\[\\'"])*$/.test(body) ? body.replace(/['\\](.)/g, '$1') : undefined;
}

/** The value of a whole number, a boolean, NULL or a string. Undefined for any other expression. */
function constantOf(tokens: readonly Token[]): SqlConstant | undefined {
  const [first, last] = [tokens[0] ?? END, tokens.at(-1) ?? END];
  // A minus, or the E before PostgreSQL's strings with escapes.
  const hasPrefix = last.kind === 'number' ? first.text === '-' : first.word === 'e' && last.hasEscapes;
  if (tokens.length !== (hasPrefix ? 2 : 1)) return undefined;
  if (last.kind === 'text') return stringOf(last);
  if (last.kind !== 'number') return WORD_CONSTANTS.get(last.word);
  const number = Number(last.text) * (hasPrefix ? -1 : 1);
  return Number.isSafeInteger(number) ? number : undefined;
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

/** Besides those words, only MySQL's `||` and `:=` bind more loosely than AND. */
const hidesConjunction = ({ kind, word, text }: Token, i: number, all: readonly Token[]) =>
  NOT_A_CONJUNCTION.has(word) || (kind === 'operator' && (text.includes('||') || all[i - 1]?.word === ':'));

/** Lists sets of values, such that each row that meets the condition has one of those sets. */
export function equalitiesOf(condition: readonly Token[]): ColumnValues[] {
  if (condition.some(hidesConjunction)) return ANY_ROW;
  return splitAt(condition, 'or').flatMap((alternative) => {
    // Only the first list of choices is used, so that the result cannot outgrow the statement.
    const all = splitAt(alternative, 'and').map(equalitiesOfTest);
    const common = Object.assign({}, ...all.filter((choices) => choices.length === 1).flat());
    return (all.find((choices) => choices.length > 1) ?? ANY_ROW).map((choice) => ({ ...choice, ...common }));
  });
}
