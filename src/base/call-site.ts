import { fileURLToPath } from 'node:url';

/** Enough stack frames to reach the application through this package and MikroORM. */
const DEPTH = 50;
const FRAME = /^\s*at (async )?(?:.*? \()?(.+?):(\d+):\d+\)?$/;
/** This file in the source, which source maps also name, or in the package's build. */
const THIS_FILE = /^(.*[\\/])(?:base[\\/]call-site\.ts|finder-cache-core\.js)$/;
const ORM_PACKAGE = /node_modules[\\/](?:@mikro-orm|kysely|knex|dataloader)[\\/]/;

function frames() {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = DEPTH;
  const lines = String(new Error().stack).split('\n');
  Error.stackTraceLimit = stackTraceLimit;
  return lines.flatMap((line) => {
    const [, awaits, place, number] = FRAME.exec(line) ?? [];
    const file = place?.startsWith('file:') ? fileURLToPath(place) : place;
    return file && !file.startsWith('node:') ? [{ file, site: `${file}:${number}`, awaits: !!awaits }] : [];
  });
}

/**
 * Finds the `file:line` in the application that made the current call, for `explain`. If the caller has left the stack,
 * the result is `earlier` (a call site that was recorded before), or else the line that awaits the result.
 */
export function callSite(earlier: string | undefined): string | undefined {
  const all = frames();
  // The first frame is in this file, so its path gives the package's folder. An application's own bundle has no such
  // path, and no frame is then taken for the application's.
  const home = THIS_FILE.exec(all[0]?.file ?? '')?.[1];
  const outside = all.filter(({ file }) => home && !file.startsWith(home) && !ORM_PACKAGE.test(file));
  const own = outside.filter(({ file }) => !file.includes('node_modules'));
  return own.find(({ awaits }) => !awaits)?.site ?? earlier ?? (own[0] ?? outside[0])?.site;
}
