// LIKE. Patterns come from users, so a match only moves forward through the text.
import type { PatternRules } from './codec.ts';
import { hasCase } from './text-codecs.ts';

const MAX_PATTERN = 1000;
/** Between two `%`. A piece with `_` is searched for with one bit for each of its characters. */
const MAX_FLOATING = { wild: 32, plain: 200 };

/** Whether a text matches; undefined if only the database can say. */
export type LikeMatcher = (text: string) => boolean | undefined;

/** What stands between two `%`: characters, and null for each `_`. */
type PatternPiece = readonly (string | null)[];

/** Each gives the index after the piece, or -1. */
type PieceMatcher = (text: string, from: number) => number;

/** Undefined if the pattern ends in its escape character. */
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

/** Shift-and: bit i of the state says that the last i + 1 characters match the start of the piece. */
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

/** The first place will do, as a `%` follows. */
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

const lowerAscii = (text: string) => text.replace(/[A-Z]+/g, (run) => run.toLowerCase());

function prepareText(text: string, { unsure, ignoresCase }: PatternRules): string | undefined {
  if (!unsure && !ignoresCase) return text;
  if (!NOT_PRINTABLE_ASCII.test(text)) return ignoresCase ? text.toLowerCase() : text;
  if (unsure?.test(text)) return undefined;
  return ignoresCase ? lowerAscii(text) : text;
}

/** Undefined if the pattern is left to the database. */
export function compileLikePattern(pattern: string, rules: PatternRules): LikeMatcher | undefined {
  if (pattern.length > MAX_PATTERN || /[\0\p{Surrogate}]/u.test(pattern) || !rules.takes(pattern)) return undefined;
  const [first, ...rest] = splitPattern(rules.ignoresCase ? lowerAscii(pattern) : pattern, rules) ?? [];
  const last = rest.pop();
  const tooLong = (piece: PatternPiece) => piece.length > MAX_FLOATING[piece.includes(null) ? 'wild' : 'plain'];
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

/** What every text that matches begins with. */
export function likePrefixOf(pattern: string, rules: PatternRules): string {
  const [first = []] = (!rules.ignoresCase && splitPattern(pattern, rules)) || [];
  return first.slice(0, first.includes(null) ? first.indexOf(null) : undefined).join('');
}

export const EXACT_PATTERNS: PatternRules = { escapes: true, ignoresCase: false, takes: () => true };

/** PostgreSQL lowers both sides by its locale. Only these few characters can then turn into ASCII, or into several. */
export const LOWERED_PATTERNS: PatternRules = {
  escapes: true,
  ignoresCase: true,
  takes: (pattern) => [...pattern].every((char) => char < '\x80' || !(hasCase(char) || /\p{M}/u.test(char))),
  unsure: /[\u00cc\u00cd\u0128\u0130\u212a\p{M}]/u,
};
