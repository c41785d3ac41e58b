import { type EntityMetadata, QueryHelper } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import { internalEntityName } from '../../mikro-orm/compat.ts';
import { withoutKeepingFragments } from '../../mikro-orm/raw-fragments.ts';
import type { DriverRead, ReadHost } from './driver-read.ts';
import type { ReadOptions } from './read-options.ts';

/** Which of the rows that meet a read's condition it wants. */
export interface RequestedPage {
  readonly orderBy: unknown;
  readonly limit: number | undefined;
  readonly offset: number | undefined;
  /** What a cursor adds to the condition. */
  readonly where?: unknown;
  /** The last rows are wanted, so the order is the opposite of the caller's. */
  readonly backwards?: boolean;
}

const BAD_CURSOR = new Bypass('option', 'MikroORM refuses the cursor', { transient: true });

interface CursorDriver {
  processCursorOptions(meta: EntityMetadata, options: object, orderBy: unknown[]): { orderBy: unknown; where: unknown };
}

export const hasCursor = ({ first, last, before, after }: ReadOptions) => (first ?? last ?? before ?? after) != null;

/** What the query builder makes of a condition that has not been through the EntityManager. */
export function processWhere({ orm }: ReadHost, meta: EntityMetadata, where: unknown): unknown {
  const [metadata, platform] = [orm.getMetadata(), orm.driver.getPlatform()];
  const entityName = internalEntityName(meta);
  const options = { where: where as never, entityName, metadata, platform, convertCustomTypes: false };
  return withoutKeepingFragments(() => QueryHelper.processWhere(options));
}

/** The driver itself turns a cursor into a condition and an order, so they are those that SQL would get. */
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
    // The query that is sent instead raises it again.
    throw BAD_CURSOR;
  }
}
