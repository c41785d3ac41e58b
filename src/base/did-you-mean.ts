// Suggestions for error messages about an unknown name: the name that was probably meant, or else a few valid ones.

const MAX_LIST_CHARS = 60;

const normalizeName = (name: string) => name.toLowerCase().replace(/[\s_.-]/g, '');

/** Counts the letters that must be added, dropped, replaced or swapped with a neighbour to turn `a` into `b`. */
function editDistance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)];
  for (let i = 1; i <= a.length; i++) {
    const [above, row] = [rows[i - 1], [i]];
    for (let j = 1; j <= b.length; j++) {
      const swapped = a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? rows[i - 2][j - 2] + 1 : Infinity;
      row[j] = Math.min(above[j] + 1, row[j - 1] + 1, above[j - 1] + Number(a[i - 1] !== b[j - 1]), swapped);
    }
    rows.push(row);
  }
  return rows[a.length][b.length];
}

/** Lower for closer names. Infinite unless one name could be a typo of the other, or is a part of it. */
function typoScore(a: string, b: string): number {
  const [short, long] = a.length < b.length ? [a, b] : [b, a];
  const allowed = Math.ceil(short.length / 4);
  const edits = long.length - short.length > allowed ? Infinity : editDistance(a, b);
  if (edits <= allowed) return edits;
  return short.length > 2 && long.includes(short) ? long.length : Infinity;
}

export function closestName(given: unknown, known: readonly string[]): string | undefined {
  if (typeof given !== 'string') return undefined;
  const scores = known.map((name) =>
    name === given ? Infinity : typoScore(normalizeName(given), normalizeName(name)),
  );
  const least = Math.min(...scores);
  return least < Infinity ? known[scores.indexOf(least)] : undefined;
}

export const didYouMean = (name: string) => `Did you mean '${name}'?`;

/** Writes the last sentence of an error about an unknown name: "Did you mean ...?", or a short list of valid names. */
export function suggestNames(given: unknown, known: readonly string[]): string {
  const meant = closestName(given, known);
  if (meant !== undefined) return didYouMean(meant);
  if (known.length === 0) return 'Leave it out.';
  let shown = 1;
  while (shown < known.length && known.slice(0, shown + 1).join(', ').length <= MAX_LIST_CHARS) shown++;
  const more = shown < known.length ? `, or ${known.length - shown} more` : '';
  return `Use one of: ${known.slice(0, shown).join(', ')}${more}.`;
}
