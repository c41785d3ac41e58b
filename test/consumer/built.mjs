// What the build must keep. The other tests run on the source, and so cannot see it.
import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { EntitySchema, MikroORM } from '@mikro-orm/postgresql';
import { cached, explain, FinderCache } from 'mikro-orm-finder-cache';

const root = import.meta.resolve('mikro-orm-finder-cache');
const read = (url) => readFileSync(new URL(url), 'utf8');

/** The files of src/ that a built file was made from. One that only passes exports on has no map. */
function sourcesOf(url) {
  const map = /^\/\/# sourceMappingURL=(.*)/m.exec(read(url))?.[1];
  return map ? JSON.parse(read(new URL(map, url))).sources.map((source) => new URL(source, url).href) : [];
}

const built = readdirSync(new URL('.', root), { recursive: true }).filter((name) => name.endsWith('.js'));
const sources = built.flatMap((name) => sourcesOf(new URL(name, root)));
for (const source of sources) assert.ok(existsSync(new URL(source)), `${source} must ship`);
assert.equal(new Set(sources).size, sources.length, 'a module in two files would have its state twice');

const loaded = new Set([root]);
for (const url of loaded) {
  for (const [, path] of read(url).matchAll(/^(?:import|export) .*"(\..*)";$/gm)) loaded.add(new URL(path, url).href);
}
assert.ok(loaded.size <= 3, `the root must be few files, and is ${[...loaded]}`);
const core = [...loaded].flatMap(sourcesOf).map((source) => source.slice(new URL('../src/', root).href.length));
assert.ok(core.includes('cache.ts'));
const optIn = core.filter((source) => /^(derived|measures|named-rows|cli)\b|redis/.test(source));
assert.deepEqual(optIn, [], 'the root must load no opt-in feature');

assert.throws(
  () => new FinderCache({ ttl: 'soon' }),
  ({ constructor: { name }, stack }) => {
    const [, file, line] = /at new FinderCache \((.*):(\d+):\d+\)/.exec(stack);
    assert.equal(file.endsWith('cache.ts'), process.execArgv.includes('--enable-source-maps'));
    assert.match(read(new URL(file, root)).split('\n')[line - 1], /checkCacheOptions\(/);
    return name === 'FinderCacheError';
  },
);

const Category = cached(new EntitySchema({ name: 'Category', properties: { id: { type: 'integer', primary: true } } }));
const extensions = [new FinderCache()];
const orm = await MikroORM.init({ clientUrl: process.env.DATABASE_URL, entities: [Category], extensions });
const { reads } = await explain(() => Promise.all([Category.finderCache().find(1), orm.em.fork().findAll(Category)]));
await orm.close();
const here = fileURLToPath(import.meta.url);
assert.deepEqual(
  reads.map(({ site }) => site?.replace(/:\d+$/, '')),
  [here, here],
);
