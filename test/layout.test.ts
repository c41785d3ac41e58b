import { globSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';

const foldersIn = (root) =>
  readdirSync(root, { withFileTypes: true }).flatMap((entry) => (entry.isDirectory() ? entry.name : []));
const filesIn = (root) => readdirSync(root, { recursive: true }).filter((name) => name.endsWith('.ts'));
const linesIn = (root) =>
  filesIn(root).reduce((sum, name) => sum + readFileSync(`${root}/${name}`, 'utf8').split('\n').length, 0);

// The runs on older versions of MikroORM have only a copy of the source.
describe.skipIf(process.env.EXPECT_MIKRO_ORM)('the layout', () => {
  test('the linter lets a folder import only those that it lists earlier', () => {
    const { overrides } = JSON.parse(readFileSync('biome.imports.jsonc', 'utf8').replace(/^\/\/.*/gm, ''));
    const lower = ['src/base'];
    for (const { includes, linter } of overrides.slice(1, -1)) {
      const folder = dirname(includes[0]);
      const [{ group }] = linter.rules.style.noRestrictedImports.options.patterns;
      const allowed = group.filter((pattern) => /^!.*\*$/.test(pattern)).map((one) => join(folder, one.slice(1)));
      const opened = allowed.flatMap((pattern) => globSync(`${pattern}.ts`.replace('**', '**/*')).map(dirname));
      const isLower = (other) => lower.includes(other) || lower.includes(`${dirname(other)}/*`);
      expect(new Set(opened.filter((other) => !isLower(other))), folder).toEqual(new Set());
      lower.push(folder);
    }
    expect(new Set(lower.flatMap((folder) => globSync(`${folder}/*.ts`)))).toEqual(new Set(globSync('src/*/**/*.ts')));
  });

  test('no folder holds more than 30 % of the source', () => {
    const total = linesIn('src');
    expect(foldersIn('src').filter((name) => linesIn(`src/${name}`) > total * 0.3)).toEqual([]);
  });

  test('tests lie in the folder of what they test', () => {
    const foldersOf = (root, pattern) => new Set(globSync(pattern, { cwd: root }).map(dirname));
    const tested = foldersOf('test', '**/*.test.ts');
    expect(tested.difference(foldersOf('src', '**/*.ts'))).toEqual(new Set());
    expect(foldersIn('test')).toEqual(expect.arrayContaining(foldersIn('src')));
  });
});
