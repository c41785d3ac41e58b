// Ties the statements of a populate to the read that they follow. MikroORM tells the driver nothing of that, but a
// read hands its own hints to the loader, and all the loader's finds share one `visited` set.
import type { DriverRead } from './driver-read.ts';

/** An option that gives several reads one `WholeRead`. A symbol survives MikroORM's spreads. */
export const SHARED_CALL = Symbol('finderCache.whole');

interface LoaderOptions {
  readonly populate?: readonly object[] | undefined;
  visited?: object;
}

/** By a read's first hint, and then by the set. `findOne` makes the list of hints anew. */
const roots = new WeakMap<object, DriverRead>();

/** The read that these options follow from, if they do. */
export const rootReadOf = ({ visited }: LoaderOptions): DriverRead | undefined => visited && roots.get(visited);

/** In `em.populate`, which reads no owners, the first find stands for them. */
export function noteRootRead(read: DriverRead): void {
  const { visited, populate } = read.options;
  const key = visited ?? populate?.[0];
  if (key) roots.set(key, read);
}

/** Called with the loader's options, before anything else gives them a `visited` set. */
export function propagateRootRead(options: LoaderOptions): void {
  const hint = options.visited ? undefined : options.populate?.[0];
  const root = hint && roots.get(hint);
  if (!root) return;
  roots.delete(hint);
  options.visited = new Set();
  roots.set(options.visited, root);
}
