// Finds the application's line for `explain`. It has to be noted where a read begins: MikroORM awaits several times
// before it calls the driver, and by then the application is no longer on the stack.
import { Collection, Reference, WrappedEntity } from '@mikro-orm/core';
import { getOrInsert } from '../../base/maps.ts';
import { internalEntityName } from '../../mikro-orm/compat.ts';
import type { OrmInternal } from '../../mikro-orm/internals.ts';
import { allMetadata } from '../../mikro-orm/metadata.ts';
import { thisProcess } from '../../tables/context/process.ts';
import { atCallSite } from '../../tables/context/trace.ts';
import { prototypeWith, wrapMethod } from './wrap.ts';

const OF_MANAGER = 'find findOne findAndCount findByCursor count countBy populate refresh execute';
const OF_BUILDER = 'execute getResultList getSingleResult getCount getResultAndCount';

const marked = new WeakMap<object, Set<string>>();

function markCalls(sample: object, names: string): void {
  for (const name of names.split(' ')) {
    const prototype = prototypeWith(sample, name);
    if (!prototype || marked.get(prototype)?.has(name)) continue;
    getOrInsert(marked, prototype, () => new Set()).add(name);
    wrapMethod('MikroORM', prototype, name, (original) => {
      return function (...args) {
        return atCallSite(() => original.apply(this, args));
      };
    });
  }
}

/** Wraps each method by which the application starts a read, to note its call site. Only `explain` calls this. */
export function markCallSites(): void {
  markCalls(Object.create(Collection.prototype), 'init load loadCount matching');
  markCalls(Object.create(Reference.prototype), 'load');
  markCalls(Object.create(WrappedEntity.prototype), 'init');
  for (const { orm } of thisProcess.members) {
    markCalls(orm.em, OF_MANAGER);
    const stored = allMetadata(orm).find(({ tableName, virtual }) => tableName && !virtual);
    if (stored) markCalls((orm.driver as OrmInternal).createQueryBuilder(internalEntityName(stored)), OF_BUILDER);
  }
}
