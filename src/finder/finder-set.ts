import { FinderCacheError, showValue } from '../base/errors.ts';
import { entityClassOf, entityLabel } from '../mikro-orm/entity.ts';
import { type FinderKeyNames, type OrmLocator, TableFinder } from './table-finder.ts';

/**
 * Creates and remembers the finders of one entity. Applications call `finderCache('slug')` for every lookup, so the
 * same arguments must give the same finder, without allocating.
 */
export class FinderSet {
  readonly entity: unknown;
  #lastName = '';
  #last: TableFinder | undefined = undefined;
  readonly #orms: OrmLocator;
  readonly #byName = new Map<unknown, TableFinder>();
  readonly #composites: { names: readonly string[]; finder: TableFinder }[] = [];

  constructor(entity: unknown, orms: OrmLocator) {
    this.entity = entity;
    this.#orms = orms;
  }

  get(by: unknown): TableFinder {
    return (typeof by === 'string' && by === this.#lastName && this.#last) || this.#find(by);
  }

  #find(by: unknown): TableFinder {
    if (typeof by === 'object') return this.#composite(by) ?? this.#create(by);
    const finder = this.#byName.get(by) ?? this.#create(by);
    if (typeof by === 'string') {
      this.#lastName = by;
      this.#last = finder;
    }
    return finder;
  }

  #composite(by: unknown): TableFinder | undefined {
    if (!Array.isArray(by)) return undefined;
    const composites = this.#composites;
    for (let c = 0; c < composites.length; c++) {
      const { names, finder } = composites[c];
      let i = 0;
      while (i < names.length && names[i] === by[i]) i++;
      if (i === names.length && i === by.length) return finder;
    }
    return undefined;
  }

  #create(by: unknown): TableFinder {
    const list = Array.isArray(by) && by.length > 0 && by.every((name) => typeof name === 'string');
    if (!list && by !== undefined && typeof by !== 'string') {
      const message = `finderCache() got ${showValue(by)}. Pass a property name, an array of them, a finder's name, or nothing for the primary key.`;
      throw new FinderCacheError('INVALID_ARGUMENT', message, { entity: entityLabel(this.entity), value: by });
    }
    const key = (list ? [...by] : by) as FinderKeyNames;
    // Rejects a wrong property name early. Before an ORM has started, only the first lookup can notice it.
    for (const { table } of this.#orms(undefined)) {
      if (typeof this.entity === 'string' || table?.meta.class === entityClassOf(this.entity))
        table?.keys.forFinder(key);
    }
    const finder = new TableFinder(this.entity, this.#orms, key, undefined);
    if (list) this.#composites.push({ names: key as string[], finder });
    else this.#byName.set(by, finder);
    return finder;
  }
}
