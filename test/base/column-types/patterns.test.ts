import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  compileLikePattern,
  EXACT_PATTERNS,
  LOWERED_PATTERNS,
  likePrefixOf,
} from '../../../src/base/column-types/like-patterns.ts';

const textOf = (chars, maxLength) => fc.array(fc.constantFrom(...chars), { maxLength }).map((list) => list.join(''));

/** The plain meaning of a pattern, which would backtrack. */
function asRegExp(pattern) {
  const WILD = { '%': '.*', _: '.' };
  const literal = (char) => `\\u{${char.codePointAt(0).toString(16)}}`;
  return new RegExp(
    `^${pattern.replace(/\\(.)|./gsu, (char, escaped) => WILD[char] ?? literal(escaped ?? char))}$`,
    'su',
  );
}

test('a pattern matches what its regular expression does', () => {
  const patterns = textOf(['a', 'b', '😀', '%', '%', '_', '_', '\\%', '\\\\', '\\a'], 6);
  const property = fc.property(patterns, textOf(['a', 'a', 'b', '😀', '%', '\\', '\n'], 7), (pattern, text) => {
    const matches = compileLikePattern(pattern, EXACT_PATTERNS)(text);
    expect(matches).toBe(asRegExp(pattern).test(text));
    if (matches) expect(text.startsWith(likePrefixOf(pattern, EXACT_PATTERNS))).toBe(true);
  });
  fc.assert(property, { seed: 20261224, numRuns: 5000 });
});

test('patterns on which backtracking would never end are answered', () => {
  const text = 'a'.repeat(200_000);
  for (const pattern of [`${'%a'.repeat(400)}%b`, `${'%a_'.repeat(300)}%b%`, `%${'_'.repeat(31)}b%`]) {
    expect(compileLikePattern(pattern, EXACT_PATTERNS)(text)).toBe(false);
    expect(compileLikePattern(pattern, EXACT_PATTERNS)(`${text}b`)).toBe(true);
  }
});

test.each([
  ['an escape at the end', 'a\\', EXACT_PATTERNS],
  ['half a character', '\ud83d%', EXACT_PATTERNS],
  ['a very long one', 'a'.repeat(1001), EXACT_PATTERNS],
  ['a long piece with wildcards', `%${'_'.repeat(33)}%`, EXACT_PATTERNS],
  ['a letter with case beyond ASCII', 'å%', LOWERED_PATTERNS],
])('%s is left to the database', (_, pattern, rules) => {
  expect(compileLikePattern(pattern, rules)).toBeUndefined();
});

test('without case, only a character that may lower into ASCII is left to the database', () => {
  const matches = compileLikePattern('%LAND', LOWERED_PATTERNS);
  expect(['Åland', 'Finland', 'Landes', 'İland', '\u212aland'].map(matches)).toEqual([
    true,
    true,
    false,
    undefined,
    undefined,
  ]);
});
