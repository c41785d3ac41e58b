// Matches LIKE and ILIKE patterns in memory. Patterns may come from an application's users, so the matcher never
// backtracks: it only moves forward through the text.
import type { PatternRules } from './codec.ts';
import { hasCase, lowerAscii } from './text-codecs.ts';

const MAX_PATTERN = 1000;
/** The longest piece between two `%` that is searched for. One with a `_` needs a bit of an integer per character. */
const MAX_SEARCHED_PIECE = { wild: 32, plain: 200 };

/** Tests a row's text against a pattern. Returns undefined if only the database can say. */
type LikeMatcher = (text: string) => boolean | undefined;

/** A part of a pattern that has no `%`: its characters, with null for each `_`. */
type PatternPiece = readonly (string | null)[];

/** Matches one piece at or after `from`. Returns the index that follows the match, or -1. */
type PieceMatcher = (text: string, from: number) => number;

/** Splits a pattern at each `%`. Returns undefined if the pattern ends in its escape character. */
function splitPattern(pattern: string, { escapes }: PatternRules): PatternPiece[] | undefined {
  const pieces: (string | null)[][] = [[]];
  let escaped = false;
  for (const char of pattern) {
    const special: boolean = !escaped && (char === '%' || char === '_' || (escapes && char === '\\'));
    escaped = special && char === '\\';
    if (special && char === '%') pieces.push([]);
    else if (!escaped) pieces[pieces.length - 1].push(special ? null : char);
  }
  return escaped ? undefined : pieces;
}

const widthAt = (text: string, at: number) => ((text.codePointAt(at) as number) > 0xffff ? 2 : 1);

function matchAtStart(piece: PatternPiece): PieceMatcher {
  const literal = piece.join('');
  if (!piece.includes(null)) return (text, from) => (text.startsWith(literal, from) ? from + literal.length : -1);
  return (text, from) => {
    let at = from;
    for (const char of piece) {
      if (at >= text.length || (char !== null && !text.startsWith(char, at))) return -1;
      at += widthAt(text, at);
    }
    return at;
  };
}

/**
 * Searches by the shift-and algorithm: bit i of the state is set if the last i + 1 characters match the piece's start.
 */
function searchWithWildcards(piece: PatternPiece): PieceMatcher {
  const maskOf = (char: string | null) =>
    piece.reduce((mask, own, i) => (own === null || own === char ? mask | (1 << i) : mask), 0);
  const masks = new Map(piece.map((char) => [char?.codePointAt(0), maskOf(char)]));
  const [others, whole] = [maskOf(null), 1 << (piece.length - 1)];
  return (text, from) => {
    let state = 0;
    for (let at = from; at < text.length; ) {
      state = ((state << 1) | 1) & (masks.get(text.codePointAt(at)) ?? others);
      at += widthAt(text, at);
      if (state & whole) return at;
    }
    return -1;
  };
}

/** Finds a piece that stands between two `%`. Its first occurrence is always good enough, as a `%` follows it. */
function searchAnywhere(piece: PatternPiece): PieceMatcher {
  if (piece.includes(null)) return searchWithWildcards(piece);
  const literal = piece.join('');
  return (text, from) => {
    const at = text.indexOf(literal, from);
    return at === -1 ? -1 : at + literal.length;
  };
}

function matchAtEnd(piece: PatternPiece): PieceMatcher {
  const match = matchAtStart(piece);
  return (text, from) => {
    let at = text.length;
    for (let i = 0; i < piece.length; i++) at -= at >= 2 ? widthAt(text, at - 2) : 1;
    return at < from ? -1 : match(text, at);
  };
}

const NOT_PRINTABLE_ASCII = /[^ -~]/;

/** Lowers a row's text if the rules ignore case. Returns undefined if only the database can match this text. */
function prepareText(text: string, { unsure, ignoresCase }: PatternRules): string | undefined {
  if (!unsure && !ignoresCase) return text;
  if (!NOT_PRINTABLE_ASCII.test(text)) return ignoresCase ? text.toLowerCase() : text;
  if (unsure?.test(text)) return undefined;
  return ignoresCase ? lowerAscii(text) : text;
}

/** Compiles a pattern to a matcher. Returns undefined if the pattern must be left to the database. */
export function compileLikePattern(pattern: string, rules: PatternRules): LikeMatcher | undefined {
  if (pattern.length > MAX_PATTERN || /[\0\p{Surrogate}]/u.test(pattern) || !rules.takes(pattern)) return undefined;
  const [first, ...rest] = splitPattern(rules.ignoresCase ? lowerAscii(pattern) : pattern, rules) ?? [];
  const last = rest.pop();
  const tooLong = (piece: PatternPiece) => piece.length > MAX_SEARCHED_PIECE[piece.includes(null) ? 'wild' : 'plain'];
  if (!first || rest.some(tooLong)) return undefined;
  const middle = rest.filter((piece) => piece.length > 0);
  const steps = [matchAtStart(first), ...middle.map(searchAnywhere), ...(last ? [matchAtEnd(last)] : [])];
  return (given) => {
    const text = prepareText(given, rules);
    if (text === undefined) return undefined;
    let at = 0;
    for (let i = 0; i < steps.length && at !== -1; i++) at = steps[i](text, at);
    return at === text.length;
  };
}

/** The prefix that every matching text has, for a search in a sorted index. It is empty if case is ignored. */
export function likePrefixOf(pattern: string, rules: PatternRules): string {
  const [first = []] = (!rules.ignoresCase && splitPattern(pattern, rules)) || [];
  return first.slice(0, first.includes(null) ? first.indexOf(null) : undefined).join('');
}

/** The rules of PostgreSQL's LIKE. */
export const EXACT_PATTERNS: PatternRules = { escapes: true, ignoresCase: false, takes: () => true };

/**
 * The rules of PostgreSQL's ILIKE, which lowers both sides by the locale. Memory takes only patterns whose cased
 * letters are ASCII. The characters in `unsure` are the only ones that lowering can turn into ASCII, or into several.
 */
export const LOWERED_PATTERNS: PatternRules = {
  escapes: true,
  ignoresCase: true,
  takes: (pattern) => [...pattern].every((char) => char < '\x80' || !(hasCase(char) || /\p{M}/u.test(char))),
  unsure: /[\u00cc\u00cd\u0128\u0130\u212a\p{M}]/u,
};
