import { summary } from './race.ts';
import { duration } from './report.ts';

const [WIDTH, LEFT, RIGHT, TOP, ROW] = [820, 270, 80, 56, 24];
const [FIRST_DECADE, LAST_DECADE] = [0, 6];

/** A dot per case on a logarithmic axis, with a line between its quartiles. */
export function drawChart(title, samples, isOurs) {
  const cases = Object.entries(samples).map(([name, values]) => ({ name, ...summary(values) }));
  const bottom = TOP + cases.length * ROW;
  const x = (ns) =>
    (LEFT + ((Math.log10(ns) - FIRST_DECADE) / (LAST_DECADE - FIRST_DECADE)) * (WIDTH - LEFT - RIGHT)).toFixed(1);
  const parts = [`<rect width="100%" height="100%" fill="#fff"/><text x="16" y="28" font-size="15">${title}</text>`];
  for (let decade = FIRST_DECADE; decade <= LAST_DECADE; decade++) {
    const at = x(10 ** decade);
    parts.push(`<path d="M${at} ${TOP - 8}V${bottom}" stroke="#e4e4e4"/>`);
    parts.push(`<text x="${at}" y="${bottom + 18}" text-anchor="middle" fill="#666">${duration(10 ** decade)}</text>`);
  }
  cases
    .sort((a, b) => a.median - b.median)
    .forEach(({ name, median, low, high }, i) => {
      const y = TOP + i * ROW + 8;
      const style = isOurs(name) ? 'fill="#0b5cad" font-weight="bold"' : 'fill="#555"';
      parts.push(
        `<g ${style}><text x="${LEFT - 12}" y="${y + 4}" text-anchor="end">${name}</text>` +
          `<path d="M${x(low)} ${y}H${x(high)}" stroke="#999" stroke-width="2"/><circle cx="${x(median)}" cy="${y}" r="4"/>` +
          `<text x="${Number(x(high)) + 10}" y="${y + 4}">${duration(median)}</text></g>`,
      );
    });
  const size = `width="${WIDTH}" height="${bottom + 34}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="12">\n${parts.join('\n')}\n</svg>\n`;
}
