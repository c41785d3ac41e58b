// A small model for named rows: purchases with a status, and statuses that belong to a stage.
import { EntitySchema } from '@mikro-orm/core';
import { cached } from '../../src/index.ts';

const id = { type: 'integer', primary: true };

export function billingEntities({ table, status: { properties, ...status } = {}, schema } = {}) {
  const code = { type: 'string', length: 20, unique: true };
  const Stage = cached(new EntitySchema({ name: 'Stage', schema, properties: { id, code } }));
  const Status = cached(
    new EntitySchema({
      name: 'Status',
      schema,
      ...status,
      properties: {
        id,
        code,
        label: { type: 'string', length: 20 },
        final: { type: 'boolean', default: false },
        note: { type: 'string', nullable: true },
        stage: { kind: 'm:1', entity: () => Stage, nullable: true },
        next: { kind: 'm:1', entity: () => Status, nullable: true, ref: true },
        ...properties,
      },
    }),
    table,
  );
  const Purchase = new EntitySchema({
    name: 'Purchase',
    schema,
    properties: {
      id,
      status: { kind: 'm:1', entity: () => Status },
      previous: { kind: 'm:1', entity: () => Status, ref: true, nullable: true },
    },
  });
  return { Stage, Status, Purchase };
}
