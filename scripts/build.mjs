// Builds dist/: the declarations file by file, and the code as a bundle, since Node pays for each module that it loads.
import { execSync } from 'node:child_process';
import { readFileSync, rmSync } from 'node:fs';
import { isAbsolute } from 'node:path';
import { build } from 'rolldown';

const { exports, bin } = JSON.parse(readFileSync('package.json', 'utf8'));
const published = [...Object.values(exports).flatMap((entry) => entry.default ?? []), ...Object.values(bin)];
const entries = [
  ...published.map((path) => path.slice('./dist/'.length, -'.js'.length)),
  // These are imported by their paths: the first by the command line, the second by the benchmark.
  'cli/execute',
  'extension/verification/read-verifier',
];

// Emptied first, so that a file which left src/ is not packed.
rmSync('dist', { recursive: true, force: true });
execSync('tsc --emitDeclarationOnly', { stdio: 'inherit' });
// One build for all entry points puts each module in one file, so that they share its state.
await build({
  input: Object.fromEntries(entries.map((name) => [name, `./src/${name}.ts`])),
  platform: 'node',
  external: (id) => !id.startsWith('.') && !isAbsolute(id),
  // The tests run on the source, so all of it must run here too.
  treeshake: false,
  output: {
    dir: 'dist',
    // All that the root needs is in one file, which src/base/call-site.ts knows by its name.
    codeSplitting: { groups: [{ name: 'core', test: /src[\\/]index\.ts$/ }] },
    chunkFileNames: 'finder-cache-[name].js',
    keepNames: true,
    minifyInternalExports: false,
    comments: false,
    // One character beyond Latin-1 would make V8 keep the whole file at two bytes a character.
    charset: 'ascii',
    sourcemap: true,
    // The package has src/ itself, and Node parses a whole map at import if source maps are on.
    sourcemapExcludeSources: true,
  },
});
