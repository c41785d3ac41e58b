import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { addDecimals, decimalText, divideDecimal, parseDecimal, withPlaces } from '../../src/measures/decimal.ts';

test.each([
  ['12.50', '12.50'],
  ['-0.05', '-0.05'],
  ['-.5', '-0.5'],
  ['125000e-4', '12.5'],
  ['3e9', '3000000000'],
  ['1.0e+21', '1000000000000000000000'],
  ['0e-4', '0'],
])('%s is read as %s', (text, shown) => {
  expect(decimalText(parseDecimal(text))).toBe(shown);
});

test.each(['', '-', '.', 'NaN', 'Infinity', '1 or 1', '0x10', '1e'])('%j is no number', (text) => {
  expect(parseDecimal(text)).toBeUndefined();
});

test('a quotient is rounded half away from zero, and has no needless zeros', () => {
  const quotient = (text, by) => decimalText(divideDecimal(parseDecimal(text), by, 2, 1));
  expect([quotient('2.0', 3n), quotient('-2.0', 3n), quotient('1', 8n), quotient('5.00', 2n)]).toEqual([
    '0.67',
    '-0.67',
    '0.13',
    '2.5',
  ]);
});

test('text survives the way there and back, and sums are exact', () => {
  const decimal = fc.record({ units: fc.bigInt(), scale: fc.nat(30) });
  const exact = fc.property(decimal, decimal, (a, b) => {
    expect(parseDecimal(decimalText(a))).toEqual({ units: a.units, scale: a.scale });
    expect(withPlaces(addDecimals(a, b), 30).units).toBe(withPlaces(a, 30).units + withPlaces(b, 30).units);
  });
  fc.assert(exact, { seed: 1 });
});
