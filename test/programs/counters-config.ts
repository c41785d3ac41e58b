import { defineConfig } from '@mikro-orm/postgresql';
import { counters } from '../../src/counters.ts';
import { FinderCache } from '../../src/index.ts';
import { stallEntities } from '../support/stall-model.ts';

export function config({ clientUrl, least = 0, cached = false, manual = true, schema }) {
  const { Category, Tag, entities } = stallEntities({ schema });
  counters(Category, {
    inStock: { count: 'products', where: { stock: { $gt: least } } },
    reviewCount: { count: 'products.reviews' },
  });
  counters(Tag, { productCount: { count: 'products' } });
  if (manual) counters({ signups: { manual: true } });
  return defineConfig({ clientUrl, entities, extensions: cached ? [new FinderCache({ entities: [Tag] })] : [] });
}
