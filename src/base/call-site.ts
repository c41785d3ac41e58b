import { fileURLToPath } from 'node:url';

/** Enough to get from this package, through MikroORM, to the application. */
const DEPTH = 50;
const FRAME = /^\s*at (async )?(?:.*? \()?(.+?):(\d+):\d+\)?$/;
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
 * The application's file and line from which this code was called. Where the caller is no longer on the stack, it is
 * `earlier`, or else the line that awaits the result.
 */
export function callSite(earlier: string | undefined): string | undefined {
  const all = frames();
  // The first frame is this file's. In a bundle, no folder tells this package from the application.
  const home = /^(.*[\\/])base[\\/]call-site\.\w+$/.exec(all[0]?.file ?? '')?.[1];
  const outside = all.filter(({ file }) => home && !file.startsWith(home) && !ORM_PACKAGE.test(file));
  const own = outside.filter(({ file }) => !file.includes('node_modules'));
  return own.find(({ awaits }) => !awaits)?.site ?? earlier ?? (own[0] ?? outside[0])?.site;
}
