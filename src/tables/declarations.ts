// Finds the entities that are to be cached: those declared on a class or schema, and those in the cache's `entities`.
import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import { FinderCacheError, showValue } from '../base/errors.ts';
import { ensureClass } from '../mikro-orm/compat.ts';
import { entityClassOf, entityNameOf } from '../mikro-orm/entity.ts';
import { allMetadata, findMetadata, requireMetadata } from '../mikro-orm/metadata.ts';
import { type TableDeclaration, thisProcess } from './context/process.ts';
import { checkTableOptions, type DeclaredEntity, type TableOptions } from './options/options.ts';

/** The declaration on an entity's schema, on its class or on a class that it extends. */
export function declarationFor(meta: EntityMetadata): TableDeclaration | undefined {
  for (const [schema, declaration] of thisProcess.schemas) if (entityClassOf(schema) === meta.class) return declaration;
  for (let cls = meta.class; cls && cls !== Function.prototype; cls = Object.getPrototypeOf(cls)) {
    for (const { value } of Object.values(Object.getOwnPropertyDescriptors(cls))) {
      const declaration = thisProcess.statics.get(value);
      if (declaration) return declaration;
    }
  }
  return undefined;
}

export const isEntityOrName = (value: unknown) =>
  typeof value === 'function' || (!Array.isArray(value) && !!entityNameOf(value));

/** Checks one item of the `entities` option, as far as that is possible without the ORM. */
export function checkDeclaredEntity(declared: DeclaredEntity): DeclaredEntity {
  const [entity, options = {}, ...rest] = Array.isArray(declared) ? declared : [declared];
  if (!isEntityOrName(entity) || rest.length > 0) {
    const message = `Option 'entities' of new FinderCache() holds ${showValue(declared)}. Make it an entity class, schema or name, or [entity, options].`;
    throw new FinderCacheError('INVALID_OPTION', message, { value: declared });
  }
  if (typeof entity === 'object' && entity.meta) ensureClass(entity);
  return [entity, checkTableOptions('new FinderCache()', options, entityNameOf(entity))];
}

/**
 * Resolves the `entities` option in one ORM. An entity that the ORM lacks is an error only when the ORM is starting.
 */
export function configuredEntities(
  orm: MikroORM,
  entities: readonly DeclaredEntity[],
  { starting }: { starting: boolean },
) {
  const found = new Map<EntityMetadata, TableOptions>();
  // `discoverEntity` adds and removes entities later, and an ORM may start with none.
  const strict = starting && allMetadata(orm).length > 0;
  for (const declared of entities) {
    const [entity, options = {}] = Array.isArray(declared) ? declared : [declared];
    if (!strict && !findMetadata(orm, entity)) continue;
    const meta = requireMetadata(orm, entity, "Option 'entities' of new FinderCache()");
    if (found.has(meta)) {
      const message = "Option 'entities' of new FinderCache() lists it twice. List it once, with all its options.";
      throw new FinderCacheError('INVALID_OPTION', message, { entity: meta.className, value: entity });
    }
    found.set(meta, options);
  }
  return found;
}
