// Links the finds of a populate to the read whose rows they populate: the root read. MikroORM does not tell the driver,
// but a read hands its own hint objects to the loader, and all of the loader's finds share one `visited` set.
import type { DriverRead } from './driver-read.ts';

/** A find option that gives several reads one `ApplicationCall`. A symbol survives MikroORM's spreading of options. */
export const SHARED_CALL = Symbol('finderCache.sharedCall');

interface LoaderOptions {
  readonly populate?: readonly object[] | undefined;
  visited?: object;
}

/**
 * Root reads, by their first hint and later by the loader's `visited` set. Not by the array, which `findOne` rebuilds.
 */
const roots = new WeakMap<object, DriverRead>();

/** The root read of the populate that these options belong to, if there is one. */
export const rootReadOf = ({ visited }: LoaderOptions): DriverRead | undefined => visited && roots.get(visited);

/** Remembers a read as a root. `em.populate` reads no owners, so there the first find becomes the root. */
export function noteRootRead(read: DriverRead): void {
  const { visited, populate } = read.options;
  const key = visited ?? populate?.[0];
  if (key) roots.set(key, read);
}

/** Moves a root from its hint to a new `visited` set. Call it with the loader's options before they get such a set. */
export function propagateRootRead(options: LoaderOptions): void {
  const hint = options.visited ? undefined : options.populate?.[0];
  const root = hint && roots.get(hint);
  if (!root) return;
  roots.delete(hint);
  options.visited = new Set();
  roots.set(options.visited, root);
}
