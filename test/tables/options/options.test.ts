import { EntitySchema } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { cached, FinderCache, finderCache } from '../../../src/index.ts';
import { failure } from '../../support/failure.ts';

test('a bad option is an error that names it', () => {
  const cases = [
    [() => finderCache({ tll: 5 }), "no option 'tll'"],
    [() => finderCache({ ttl: '5s' }), "'ttl' of finderCache() is '5s'"],
    [() => finderCache({ ttl: -1 }), "'ttl'"],
    [() => finderCache({ expiresIn: Number.NaN }), "'expiresIn'"],
    [() => finderCache({ maxRows: 0.5 }), "'maxRows'"],
    [() => finderCache({ caseInsensitive: 'slug' }), "'caseInsensitive'"],
    [() => finderCache({ dependsOn: [undefined] }), 'use a function'],
    [() => finderCache({ finders: { x: {} } }), "Finder 'x' has no key"],
    [() => finderCache({ finders: { x: { by: 'a', index: () => 1 } } }), "no option 'by'"],
    [() => finderCache('slug'), "got 'slug'"],
    [() => new FinderCache({ where: {} }), "no option 'where'"],
    [() => new FinderCache({ store: {} }), "'store'"],
    [() => Object.assign(new FinderCache(), { enabled: 'no' }), "'enabled'"],
    [() => cached(new EntitySchema({ name: 'Unit', properties: {} }), { enabled: 1 }), "Unit: Option 'enabled'"],
  ];
  for (const [call, text] of cases) expect(call).toThrow(failure('INVALID_OPTION', text));
  expect(() => cached(class Unit {})).toThrow(failure('INVALID_ARGUMENT', 'static finderCache'));
});
