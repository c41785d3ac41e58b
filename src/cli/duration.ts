import { UsageError } from './command.ts';

const UNITS: readonly [spelling: RegExp, ms: number][] = [
  [/^(ms|msecs?|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
];
const LONGEST_MS = 24 * 3_600_000;

/** Parses a duration such as `90`, `1.5m` or `1m30s` into milliseconds. A bare number means seconds. */
export function parseDuration(option: string, text: string): number {
  const spelt = text.toLowerCase().replace(/^\s*[\d.]+\s*$/, '$&s');
  let total = 0;
  const rest = spelt.replace(/(\d*\.?\d+)\s*([a-z]+)/g, (_, count, unit) => {
    total += Number(count) * (UNITS.find(([spelling]) => spelling.test(unit))?.[1] ?? Number.NaN);
    return '';
  });
  if (rest.trim() === '' && total >= 1 && total <= LONGEST_MS) return Math.round(total);
  throw new UsageError(`--${option} is '${text}'. Make it a duration from 1ms to 24h, such as 60s or 2m.`);
}
