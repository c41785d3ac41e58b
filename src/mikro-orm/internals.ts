import { unsupported } from './support.ts';

// biome-ignore lint/suspicious/noExplicitAny: MikroORM's internals are reached by name, past their declared types.
export type Loose = any;
export type Method = (this: Loose, ...args: Loose[]) => Loose;

/** Fails at start-up if MikroORM is not built as this package expects. */
export function expectMethods(owner: string, target: unknown, ...names: string[]): void {
  for (const name of names) {
    if (typeof (target as Loose)?.[name] !== 'function') throw unsupported(`MikroORM has no ${owner}.${name}()`);
  }
}
