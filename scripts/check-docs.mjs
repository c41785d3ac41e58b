// Type-checks every TypeScript block of the manual against the built package, and follows its links.
import { execSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { deadLinks } from './links.mjs';

const OUT = 'test/docs/blocks';
const LANGUAGES = ['ts', 'sh', 'sql', 'json', 'text', 'mermaid'];
const pages = ['README.md', 'ARCHITECTURE.md', ...readdirSync('docs').map((name) => `docs/${name}`)].filter((name) =>
  name.endsWith('.md'),
);
const faults = [];

rmSync(OUT, { recursive: true, force: true });
mkdirSync(OUT);
let blocks = 0;
for (const page of pages) {
  const text = readFileSync(page, 'utf8');
  for (const { 1: language, 2: code, index } of text.matchAll(/^```(\w*)\n(.*?)^```$/gms)) {
    const line = text.slice(0, index).split('\n').length;
    if (!LANGUAGES.includes(language)) faults.push(`${page}:${line}: mark the block as one of ${LANGUAGES.join(', ')}`);
    if (language === 'json') JSON.parse(code);
    if (language === 'sh') execSync('bash -n', { input: code });
    if (language !== 'ts') continue;
    // Padded, so that the compiler's line numbers are the page's.
    writeFileSync(join(OUT, `${page.replace('docs/', '')}.${line}.ts`), `${'\n'.repeat(line)}${code}export {};\n`);
    blocks++;
  }
  faults.push(...deadLinks(page));
}

try {
  execSync('tsc -p test/docs', { stdio: 'inherit' });
} catch {
  faults.push('A block does not compile.');
} finally {
  rmSync(OUT, { recursive: true });
}
console.log(faults.join('\n') || `${blocks} blocks compile, in ${pages.length} pages.`);
process.exitCode = faults.length > 0 ? 1 : 0;
