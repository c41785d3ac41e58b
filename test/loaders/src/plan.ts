import { EntitySchema } from '@mikro-orm/core';
import { finderCache } from 'mikro-orm-finder-cache';
import { namedRows } from 'mikro-orm-finder-cache/named-rows';

/** Node cannot run an enum without a loader. */
export enum Tier {
  Free = 'free',
}

export class Plan {
  static finderCache = finderCache();
  id!: number;
  tier!: Tier;
}

export const PlanSchema = new EntitySchema({
  class: Plan,
  properties: { id: { type: 'integer', primary: true }, tier: { enum: true, items: () => Tier } },
});

export const plans = namedRows(Plan, 'tier', { free: { id: 1 } });
