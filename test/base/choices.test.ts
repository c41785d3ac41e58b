import { EntitySchema } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { suggestNames } from '../../src/base/did-you-mean.ts';
import { FinderCache, finderCache } from '../../src/index.ts';
import { openOrm } from '../support/world.ts';

test.each([
  ['nmae', 'name'],
  ['NAME', 'name'],
  ['nam', 'name'],
  ['di', 'id'],
  ['created_at', 'createdAt'],
  ['creatdAtt', 'createdAt'],
  ['email', 'emailAddress'],
  ['countryId', 'country'],
])('%s is taken for %s', (given, meant) => {
  const known = ['id', 'name', 'game', 'createdAt', 'updatedAt', 'emailAddress', 'country'];
  expect(suggestNames(given, known)).toBe(`Did you mean '${meant}'?`);
});

test.each(['colour', '', 'x'.repeat(1e6), 5, undefined])('a name that is like no other gets the list (%#)', (given) => {
  expect(suggestNames(given, ['id', 'name'])).toBe('Use one of: id, name.');
});

function wide(options) {
  const fillers = Array.from({ length: 40 }, (_, i) => [`attribute${i}`, { type: 'string' }]);
  const Address = new EntitySchema({ name: 'Address', embeddable: true, properties: { city: { type: 'string' } } });
  const Wide = new EntitySchema({
    name: 'Wide',
    properties: {
      id: { type: 'integer', primary: true },
      ...Object.fromEntries(fillers),
      slug: { type: 'string', fieldName: 'handle' },
      address: { kind: 'embedded', entity: () => Address },
      parent: { kind: 'm:1', entity: () => Wide },
      offspring: { kind: '1:m', entity: () => Wide, mappedBy: 'parent' },
    },
  });
  const cache = new FinderCache({ entities: [[Wide, options]] });
  const started = openOrm({ entities: [Wide, Address], dbName: 'unused', connect: false, extensions: [cache] });
  return started.then(() => (key) => cache.finder(Wide, key));
}

const unknown = (value, message) =>
  expect.objectContaining({ code: 'UNKNOWN_PROPERTY', entity: 'Wide', value, message: `Wide: ${message}` });

test('a wrong key on an entity with many properties gets a short error', async () => {
  const finder = await wide({ finders: { published: { by: 'slug' } } });
  const few = 'Use one of: published, id, attribute0, attribute1, attribute2, or 40 more.';
  for (const [key, rest] of [
    ['slgu', "is not a property. Did you mean 'slug'?"],
    ['handle', "is not a property. Did you mean 'slug'?"],
    ['publshed', "is not a property. Did you mean 'published'?"],
    ['address.city', "is not a property. Did you mean 'address_city'?"],
    ['address', "has no column of its own. Did you mean 'address_city'?"],
    ['offspring', `has no column of its own. ${few}`],
    ['colour', `is not a property. ${few}`],
  ]) {
    expect(() => finder(key)).toThrow(unknown(key, `The key names '${key}', which ${rest}`));
  }
});

test.each([
  [{ caseInsensitive: ['slgu'] }, "Option 'caseInsensitive'", 'slgu', 'slug'],
  [{ where: { slgu: 'a' } }, "Option 'where'", 'slgu', 'slug'],
  [{ finders: { slugs: { by: ['id', 'slugs'] } } }, "Finder 'slugs'", 'slugs', 'slug'],
  [{ populate: ['parent.praent'] }, "Option 'populate' of Wide", 'parent.praent', 'parent'],
])('so does the option %j', async (options, where, name, meant) => {
  const message = `${where} names '${name}', which is not a property. Did you mean '${meant}'?`;
  await expect(wide(options)).rejects.toEqual(unknown(name, message));
});

test('and an unknown option', () => {
  expect(() => finderCache({ expires: 5 })).toThrow("finderCache() has no option 'expires'. Did you mean 'expiresIn'?");
  expect(() => finderCache({ colour: 5 })).toThrow(/'colour'\. Use one of: store, ttl, .{0,50}, or \d+ more\.$/);
});
