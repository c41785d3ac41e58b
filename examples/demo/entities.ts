import { defineEntity, p } from '@mikro-orm/core';
import { cached } from 'mikro-orm-finder-cache';

export const Country = cached(
  defineEntity({
    name: 'Country',
    properties: { id: p.integer().primary(), code: p.string().unique(), name: p.string() },
  }),
  { caseInsensitive: ['code'] },
);

export const Subdivision = cached(
  defineEntity({
    name: 'Subdivision',
    properties: {
      id: p.integer().primary(),
      code: p.string().unique(),
      name: p.string(),
      country: () => p.manyToOne(Country),
    },
  }),
);
