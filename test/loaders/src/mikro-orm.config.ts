import { EntitySchema } from '@mikro-orm/core';
import { defineConfig } from '@mikro-orm/postgresql';
import { FinderCache } from 'mikro-orm-finder-cache';
import { PlanSchema } from './plan.js';

const Tax = new EntitySchema<{ id: number }>({ name: 'Tax', properties: { id: { type: 'integer', primary: true } } });

export default defineConfig({
  clientUrl: process.env.DATABASE_URL,
  entities: [PlanSchema, Tax],
  extensions: [new FinderCache({ entities: ['Tax'] })],
});
