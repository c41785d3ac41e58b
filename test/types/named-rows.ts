// Compiled, never run.
import { type Collection, defineEntity, type Opt, p, type Ref } from '@mikro-orm/core';
import type { EntityManager } from '@mikro-orm/postgresql';
import { expectTypeOf } from 'vitest';
import { cached, finderCache } from '../../src/index.ts';
import { namedRows } from '../../src/named-rows.ts';

class Stage {
  static finderCache = finderCache();
  id!: number;
  code!: string;
  position!: number;
}
class Status {
  static finderCache = finderCache({ populate: ['stage'] });
  id!: number;
  code!: string;
  label!: string;
  final: Opt<boolean> = false;
  tone?: 'good' | 'bad';
  note?: string | null;
  tags?: string[];
  style?: { color: string; bold?: boolean };
  stage!: Ref<Stage>;
  next?: Status;
  purchases!: Collection<Purchase>;
}
class Purchase {
  id!: number;
  status!: Status;
  previous?: Ref<Status> | null;
}
declare const em: EntityManager;
declare const purchase: Purchase;

const stages = namedRows(Stage, 'code', { open: {}, closed: { position: 2 } });
const statuses = namedRows(Status, 'code', {
  draft: { label: 'Draft', stage: stages.ref('open'), next: 'paid', note: null, tags: ['a'] },
  paid: { label: 'Paid', final: true, stage: 2, tone: 'good', style: { color: 'green' } },
});

em.create(Purchase, { status: statuses.rows.paid, previous: await statuses.find('draft') });
expectTypeOf(statuses.rows.paid.stage.$.position).toEqualTypeOf<number>();
expectTypeOf(statuses.using(em).nameOf(purchase.status)).toEqualTypeOf<'draft' | 'paid' | undefined>();
for (const one of [purchase.status, purchase.previous, statuses.rows.paid, 1, '1']) statuses.is(one, 'paid');
for (const one of await statuses.diff(em)) {
  if (one.kind === 'different') expectTypeOf(one.name).toEqualTypeOf<'draft' | 'paid'>();
}

export function exhaustive(name = statuses.nameOf(purchase.status)): string {
  switch (name) {
    case 'draft':
    case 'paid':
    case undefined:
      return '';
  }
}

// @ts-expect-error
statuses.rows.payd;
// @ts-expect-error
statuses.rows.paid.label = 'Settled';
// @ts-expect-error
statuses.is(purchase.status, 'payd');
// @ts-expect-error
statuses.is(purchase, 'paid');
// @ts-expect-error
statuses.find('payd');
// @ts-expect-error
stages.ref('shut');
// @ts-expect-error
namedRows(Status, 'cod', {});
// @ts-expect-error
namedRows(Status, 'code', { paid: { label: 'Paid', lable: 'Paid' } });
// @ts-expect-error
namedRows(Status, 'code', { paid: { label: 5 } });
// @ts-expect-error
namedRows(Status, 'code', { paid: { tone: 'ugly' } });
// @ts-expect-error
namedRows(Status, 'code', { paid: { style: { colour: 'green' } } });
// @ts-expect-error
namedRows(Status, 'code', { paid: { next: 'payd' } });
// @ts-expect-error
namedRows(Status, 'code', { paid: { stage: 'paid' } });
// @ts-expect-error
namedRows(Status, 'code', { paid: { stage: statuses.ref('paid') } });
// @ts-expect-error
namedRows(Status, 'code', { paid: { purchases: [] } });

const apart = { paid: { label: 'Paid', tags: ['a'] } } as const;
expectTypeOf(namedRows(Status, 'code', apart).nameOf(1)).toEqualTypeOf<'paid' | undefined>();
expectTypeOf(namedRows(Stage, 'position', { 1: { code: 'a' } }).nameOf(1)).toEqualTypeOf<'1' | undefined>();
const generated = Object.fromEntries(['a', 'b'].map((code) => [code, { position: 1 }]));
expectTypeOf(namedRows(Stage, 'code', generated).nameOf(1)).toEqualTypeOf<string | undefined>();

const Tier = cached(defineEntity({ name: 'Tier', properties: { id: p.integer().primary(), code: p.string() } }));
const Plan = cached(
  defineEntity({
    name: 'Plan',
    properties: {
      id: p.integer().primary(),
      code: p.string(),
      free: p.boolean().default(false),
      since: p.datetime().nullable(),
      tier: () => p.manyToOne(Tier).ref(),
      tierId: () => p.manyToOne(Tier).mapToPk(),
    },
  }),
);
const tiers = namedRows(Tier, 'code', { gold: {} });
const plans = namedRows(Plan, 'code', {
  team: { free: true, since: new Date(), tier: tiers.ref('gold'), tierId: tiers.ref('gold') },
});
expectTypeOf(tiers.nameOf(plans.rows.team.tier)).toEqualTypeOf<'gold' | undefined>();
// @ts-expect-error
namedRows(Plan, 'code', { team: { free: 'yes' } });
// @ts-expect-error
namedRows(Plan, 'code', { team: { code: tiers.ref('gold') } });
