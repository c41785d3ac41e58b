import { readdirSync, readFileSync } from 'node:fs';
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
    const lower = new Set(['base']);
    for (const { includes, linter } of overrides.slice(1)) {
      const [{ group }] = linter.rules.style.noRestrictedImports.options.patterns;
      const allowed = group.flatMap((pattern) => /^![./]+([\w-]+)\//.exec(pattern)?.[1] ?? []);
      expect([...lower], includes[0]).toEqual(expect.arrayContaining(allowed));
      lower.add(includes[0].split('/')[1]);
    }
    expect([...lower].sort()).toEqual(foldersIn('src').sort());
  });

  test('no folder holds more than 30 % of the source', () => {
    const total = linesIn('src');
    expect(foldersIn('src').filter((name) => linesIn(`src/${name}`) > total * 0.3)).toEqual([]);
  });

  test('tests lie in the folder of what they test', () => {
    const tested = foldersIn('test').filter((name) =>
      filesIn(`test/${name}`).some((file) => file.endsWith('.test.ts')),
    );
    expect(tested.sort()).toEqual(foldersIn('src').sort());
  });
});
