// Checks the manual and the doc comments against the built package: every TypeScript block compiles, every link and
// source path leads somewhere, and every public function and class has an example.
import { execSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { deadLinks } from './links.mjs';

const OUT = 'test/docs/blocks';
const LANGUAGES = ['ts', 'sh', 'sql', 'json', 'text', 'mermaid'];

const read = (file) => readFileSync(file, 'utf8');
const filesIn = (folder, ending) =>
  readdirSync(folder, { recursive: true }).flatMap((name) => (name.endsWith(ending) ? `${folder}/${name}` : []));

const pages = ['README.md', 'ARCHITECTURE.md', ...filesIn('docs', '.md')];
const sources = filesIn('src', '.ts');
const faults = pages.flatMap(deadLinks);
let blocks = 0;

/** Checks the fenced blocks of a text, and leaves those in TypeScript for the compiler. */
function collectBlocks(file, text) {
  for (const { 1: language, 2: code, index } of text.matchAll(/^```(\w*)\n(.*?)^```$/gms)) {
    const line = text.slice(0, index).split('\n').length;
    if (!LANGUAGES.includes(language)) faults.push(`${file}:${line}: mark the block as one of ${LANGUAGES.join(', ')}`);
    if (language === 'json') JSON.parse(code);
    if (language === 'sh') execSync('bash -n', { input: code });
    if (language !== 'ts') continue;
    // Padded, so that the compiler's line numbers are the file's.
    writeFileSync(join(OUT, `${file.replaceAll('/', '-')}.${line}.ts`), `${'\n'.repeat(line)}${code}export {};\n`);
    blocks++;
  }
}

/** Each overload counts, as an editor shows only the comment of the one that is called. */
function missingExamples() {
  const reports = filesIn('api', '.md').map(read).join('');
  const names = new Set(Array.from(reports.matchAll(/^export (?:function|class) (\w+)/gm), ([, name]) => name));
  const declaration = /(\/\*\*(?:(?!\*\/).)*\*\/\n)?^export declare (?:function|class) (\w+)/gms;
  return filesIn('dist', '.d.ts').flatMap((file) =>
    [...read(file).matchAll(declaration)]
      .filter(([, comment = '', name]) => names.has(name) && !/@example.*```ts/s.test(comment))
      .map(([, , name]) => `${file}: ${name} is public, so its doc comment needs an @example`),
  );
}

/** A file that is named in backquotes may be given by the end of its path. */
function deadPaths(file) {
  const known = [...sources, ...filesIn('test', '.ts'), 'vitest.config.ts'].map((path) => `/${path}`);
  return Array.from(read(file).matchAll(/`([\w/-][\w./-]*\.ts)`/g), ([, path]) => path)
    .filter((path) => !known.some((one) => one.endsWith(`/${path}`)))
    .map((path) => `${file}: there is no file ${path}`);
}

rmSync(OUT, { recursive: true, force: true });
faults.push(...missingExamples(), ...['ARCHITECTURE.md', ...sources].flatMap(deadPaths));
mkdirSync(OUT);
// A guide's blocks make up one program, which `check:package` compiles and runs.
for (const page of pages) if (!page.startsWith('docs/guides/')) collectBlocks(page, read(page));
for (const source of sources) collectBlocks(source, read(source).replace(/^ *\* ?/gm, ''));

try {
  execSync('tsc -p test/docs', { stdio: 'inherit' });
} catch {
  faults.push('A block does not compile.');
} finally {
  rmSync(OUT, { recursive: true });
}
console.log(faults.join('\n') || `${blocks} blocks compile, in ${pages.length} pages and the doc comments.`);
process.exitCode = faults.length > 0 ? 1 : 0;
