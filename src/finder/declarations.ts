import type { EntityMetadata } from '@mikro-orm/core';
import type { TableOptions } from '../options.ts';
import { classOf } from '../scopes.ts';

export interface Declaration {
  readonly options: TableOptions;
}

/** By the function that `finderCache()` returned. */
export const statics = new WeakMap<object, Declaration>();
/** By schema. A schema's class can change until the ORM starts, so they are searched, not indexed. */
export const schemas = new Map<object, Declaration>();

/** The declaration on an entity's schema, on its class or on a class that it extends. */
export function declarationFor(meta: EntityMetadata): Declaration | undefined {
  for (const [schema, declaration] of schemas) if (classOf(schema) === meta.class) return declaration;
  for (let cls = meta.class; cls && cls !== Function.prototype; cls = Object.getPrototypeOf(cls)) {
    for (const { value } of Object.values(Object.getOwnPropertyDescriptors(cls))) {
      const declaration = statics.get(value);
      if (declaration) return declaration;
    }
  }
  return undefined;
}
