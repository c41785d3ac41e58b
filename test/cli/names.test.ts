import { EntitySchema } from '@mikro-orm/core';
import { PostgreSqlDriver } from '@mikro-orm/postgresql';
import { expect, test } from 'vitest';
import { execute } from '../../src/cli/execute.ts';
import { FinderCache } from '../../src/index.ts';
import { failure } from '../support/failure.ts';
import { createWorld, nextEvent } from '../support/world.ts';

function namedEntities() {
  class Animal {}
  class Dog extends Animal {}
  const id = { type: 'integer', primary: true };
  const entity = (name, tableName, schema) => new EntitySchema({ name, tableName, schema, properties: { id } });
  return [
    entity('Plan', 'plans'),
    entity('Rate', 'rates'),
    entity('Tariff', 'rate'),
    entity('SalesTax', 'tax', 'billing'),
    entity('IncomeTax', 'tax', 'legal'),
    entity('Unit', 'unit'),
    entity('LegalUnit', 'unit', 'legal'),
    new EntitySchema({ class: Animal, discriminatorColumn: 'kind', properties: { id } }),
    new EntitySchema({ class: Dog, extends: Animal, properties: {} }),
  ];
}

const CACHED = ['Plan', 'Rate', 'Tariff', 'SalesTax', 'IncomeTax', 'Unit', 'Animal', 'Dog'];

const world = (entities = CACHED) => createWorld({ entities: namedEntities(), cache: { entities } });

test('a command takes the name of an entity or of its table, in any case, where one fits best', async () => {
  const { clientUrl } = await world();
  const run = (command) =>
    execute(command, {
      driver: PostgreSqlDriver,
      clientUrl,
      entities: namedEntities(),
      extensions: [new FinderCache({ entities: CACHED })],
    });
  const checked = async (...args) => (await run({ name: 'check', args })).data.entities;

  expect(await checked('plan', 'PLANS', 'public.Plans', 'plan.id', 'public.plans.id')).toEqual(['Plan']);
  for (const [name, entity] of [
    ['Rate', 'Rate'],
    ['rate', 'Tariff'],
    ['billing.tax', 'SalesTax'],
    ['LEGAL.TAX.id', 'IncomeTax'],
    ['unit', 'Unit'],
    ['animal', 'Animal'],
    ['dog', 'Dog'],
  ]) {
    expect(await checked(name), name).toEqual([entity]);
  }
  expect((await run({ name: 'invalidate', args: ['plan'] })).data.results).toMatchObject([{ tables: ['plans'] }]);
  expect((await run({ name: 'triggers', args: ['plan'] })).text).toContain('on "plans"');

  for (const [name, message] of [
    ['tax', "'tax' fits IncomeTax (legal.tax) and SalesTax (billing.tax). Write one of those exactly."],
    ['RATE', "'RATE' fits Rate (public.rates) and Tariff (public.rate). Write one of those exactly."],
    ['paln', "'paln' is not a cached entity. Did you mean 'Plan'?"],
    ['legal.unit', "'legal.unit' is not a cached entity."],
  ]) {
    for (const command of ['invalidate', 'check', 'triggers']) {
      await expect(run({ name: command, args: [name] })).rejects.toThrow(message);
    }
  }
});

test('so does the cache', async () => {
  const { cache } = await world(['plan', 'billing.tax', 'incometax', 'Unit']);
  expect(Object.keys(cache.stats()).sort()).toEqual(['IncomeTax', 'Plan', 'SalesTax', 'Unit']);
  for (const [name, table] of [
    ['plan', 'plans'],
    ['PUBLIC.PLANS', 'plans'],
    ['unit', 'unit'],
  ]) {
    await cache.warm();
    const expired = nextEvent(cache, 'invalidate');
    await cache.invalidate(name);
    expect((await expired).tables).toEqual([table]);
  }
  expect(await cache.finder('plans').all()).toEqual([]);
  await expect(cache.invalidate('tax')).rejects.toEqual(
    failure('INVALID_OPTION', 'fits IncomeTax (legal.tax) and SalesTax (billing.tax)'),
  );
  await expect(cache.invalidate('paln')).rejects.toEqual(failure('NOT_REGISTERED', "Did you mean 'Plan'?"));
});
