import { ratio, summary } from './race.ts';

const figure = (value) =>
  value >= 1000 ? Math.round(value).toLocaleString('en') : String(Number(value.toPrecision(3)));

export function duration(ns) {
  const [unit, size] = ns < 1e3 ? ['ns', 1] : ns < 1e6 ? ['µs', 1e3] : ['ms', 1e6];
  return `${figure(ns / size)} ${unit}`;
}

const spread = ({ low, high }, format) => `${format(low)} to ${format(high)}`;
const row = (name, ...cells) => console.log(`  ${name.padEnd(66)}${cells.map((cell) => cell.padStart(20)).join('')}`);

export function printTimes(title, samples) {
  console.log(`\n${title}`);
  for (const [name, values] of Object.entries(samples)) {
    row(name, duration(summary(values).median), spread(summary(values), duration));
  }
}

const verdict = (value, limit) => (limit === undefined ? '' : `${value <= limit ? 'within' : 'MISSES'} ${limit}`);

export function printRatio(samples, ours, theirs, limit) {
  if (!samples[ours] || !samples[theirs]) return;
  const result = ratio(samples[ours], samples[theirs]);
  // Two cases of one kind of work differ only after their last comma.
  const shared = theirs.slice(0, theirs.lastIndexOf(', ') + 2);
  const other = shared.length > 1 && ours.startsWith(shared) ? theirs.slice(shared.length) : theirs;
  row(`${ours} ÷ ${other}`, figure(result.median), spread(result, figure), verdict(result.median, limit));
}

export function printValue(name, value, unit, limit) {
  row(name, `${figure(value)} ${unit}`, '', verdict(value, limit));
}
