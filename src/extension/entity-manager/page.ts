import { type EntityMetadata, QueryHelper } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import { toList } from '../../base/lists.ts';
import { internalEntityName } from '../../mikro-orm/compat.ts';
import { withoutKeepingFragments } from '../../mikro-orm/raw-fragments.ts';
import type { DriverRead, ReadHost } from './driver-read.ts';
import type { ReadOptions } from './read-options.ts';

/** The order and the page that a read asks for, with any cursor resolved. */
export interface RequestedPage {
  readonly orderBy: unknown;
  readonly limit: number | undefined;
  readonly offset: number | undefined;
  /** The condition that a cursor adds. */
  readonly where?: unknown;
  /** Set if the last rows are wanted. `orderBy` is then the reverse of the caller's order. */
  readonly backwards?: boolean;
}

const BAD_CURSOR = new Bypass('option', 'MikroORM refuses the cursor', { transient: true });

interface CursorDriver {
  processCursorOptions(meta: EntityMetadata, options: object, orderBy: unknown[]): { orderBy: unknown; where: unknown };
}

export const hasCursor = ({ first, last, before, after }: ReadOptions) => (first ?? last ?? before ?? after) != null;

/** Normalises a condition that has not been through the EntityManager, as the query builder would. */
export function processWhere({ orm }: ReadHost, meta: EntityMetadata, where: unknown): unknown {
  const [metadata, platform] = [orm.getMetadata(), orm.driver.getPlatform()];
  const entityName = internalEntityName(meta);
  const options = { where: where as never, entityName, metadata, platform, convertCustomTypes: false };
  return withoutKeepingFragments(() => QueryHelper.processWhere(options));
}

/** Lets the driver turn a cursor into a condition and an order, so that they are exactly those that SQL would get. */
export function requestedPage({ host, meta, options }: DriverRead): RequestedPage {
  const offset = options.offset ?? undefined;
  if (!hasCursor(options)) return { orderBy: options.orderBy, limit: options.limit ?? undefined, offset };
  const changed = { ...options };
  try {
    const driver = host.orm.driver as unknown as CursorDriver;
    const { orderBy, where } = driver.processCursorOptions(meta, changed, [options.orderBy ?? []].flat());
    const backwards = !!options.last && !options.first;
    return { orderBy, where: processWhere(host, meta, where), limit: changed.limit ?? undefined, offset, backwards };
  } catch {
    // The read goes to SQL, where MikroORM raises the same error for the caller.
    throw BAD_CURSOR;
  }
}

/** Breaks all ties in an order, by appending the parts of the primary key that it lacks. */
export function orderEndingWithKey({ primaryKeys }: EntityMetadata, orderBy: unknown, direction: string): object[] {
  const order = toList(orderBy) as object[];
  const missing = primaryKeys.filter((key) => !order.some((term) => key in term));
  return [...order, ...missing.map((key) => ({ [key]: direction }))];
}
