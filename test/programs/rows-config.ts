// A project's MikroORM config, for the command line's tests. It declares named rows, and so imports their module.
import { defineConfig } from '@mikro-orm/postgresql';
import { FinderCache } from '../../src/index.ts';
import { namedRows } from '../../src/named-rows.ts';
import { billingEntities } from '../support/billing-model.ts';

export function config({ clientUrl, schema, declared = true, label = 'Paid' }) {
  const model = billingEntities({ schema });
  if (declared) {
    const stages = namedRows(model.Stage, 'code', { closed: {} });
    namedRows(model.Status, 'code', { draft: { label: 'Draft' }, paid: { label, stage: stages.ref('closed') } });
  }
  return defineConfig({ clientUrl, entities: Object.values(model), extensions: [new FinderCache()] });
}
