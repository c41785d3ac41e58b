import { unsupportedOrmError } from './supported-versions.ts';

// biome-ignore lint/suspicious/noExplicitAny: MikroORM's internals are reached by name, past their declared types.
export type OrmInternal = any;
export type OrmMethod = (this: OrmInternal, ...args: OrmInternal[]) => OrmInternal;

/** Fails at start-up if MikroORM is not built as this package expects. */
export function expectMethods(owner: string, target: unknown, ...names: string[]): void {
  for (const name of names) {
    if (typeof (target as OrmInternal)?.[name] !== 'function')
      throw unsupportedOrmError(`MikroORM has no ${owner}.${name}()`);
  }
}
