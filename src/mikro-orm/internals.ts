import { unsupportedOrmError } from './supported-versions.ts';

// biome-ignore lint/suspicious/noExplicitAny: MikroORM's internals are reached by name, past their declared types.
export type OrmInternal = any;
export type OrmMethod = (this: OrmInternal, ...args: OrmInternal[]) => OrmInternal;

/** Throws at start-up if MikroORM lacks one of the internal methods that this package relies on. */
export function expectMethods(owner: string, target: unknown, ...names: string[]): void {
  for (const name of names) {
    if (typeof (target as OrmInternal)?.[name] !== 'function')
      throw unsupportedOrmError(`MikroORM has no ${owner}.${name}()`);
  }
}
