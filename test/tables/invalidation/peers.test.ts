import { describe, expect, test } from 'vitest';
import * as ours from '../../../src/index.ts';
import { countryModule, database, schemaNamed, secondCopy } from '../../support/bare-orms.ts';

const { FinderCache, memoryStore } = ours;

describe.each([
  ['one copy of the package', async () => ours],
  ['two copies', secondCopy],
])('two ORMs on one database, with %s', (_, load) => {
  async function pair(options) {
    const [{ start }, copy] = [await database(), await load()];
    const [first, second] = [countryModule(), countryModule(copy)];
    const reader = { ...first, ...(await start(first.entities, new FinderCache(options?.()))) };
    const code = async () => (await reader.cache.finder(first.Country).find(1)).code;
    await code();
    return { start, copy, second, reader, code };
  }

  test.each([
    ['the default store', () => ({})],
    ['the memory store', () => ({ store: memoryStore() })],
  ])('expire each other at commit, with %s', async (_, options) => {
    const { start, copy, second, code } = await pair(options);
    const writer = await start(second.entities, new copy.FinderCache(options()));
    await writer.fork().transactional(async (em) => {
      await em.nativeUpdate(second.Country, 1, { code: 'y' });
      expect(await code()).toBe('a');
    });
    expect(await code()).toBe('y');
    await writer.fork().execute("do $$ begin execute 'update country set code = ''z'''; end $$");
    expect(await code()).toBe('z');
  });

  test('the writer need not know the entity, and one on another database is left alone', async () => {
    const { start, copy, reader, code } = await pair();
    const stranger = await (await database()).start([schemaNamed('Plan')], new copy.FinderCache());
    await stranger.fork().execute("update country set code = 'x'");
    expect(await reader.sent(code)).toEqual([]);
    const writer = await start([schemaNamed('Plan')], new copy.FinderCache());
    await writer.fork().execute("update country set code = 'y'");
    expect(await code()).toBe('y');
  });

  test('invalidate() reaches the other, and each class finds its own ORM', async () => {
    const { start, copy, second, reader } = await pair();
    const other = await start(second.entities, new copy.FinderCache());
    expect(await second.Country.finderCache().find(1)).toBeInstanceOf(second.Country);
    expect(await reader.Country.finderCache().find(1)).toBeInstanceOf(reader.Country);
    await other.cache.invalidate();
    expect(reader.Country.finderCache().loaded).toBe(false);
  });
});
