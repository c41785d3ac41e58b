import type { EntityManager } from '@mikro-orm/core';
import { ApplicationCall } from '../extension/entity-manager/application-call.ts';
import { pinStamped, type SnapshotStamp } from '../extension/entity-manager/snapshot-stamps.ts';
import { conditionKey } from '../mikro-orm/condition-key.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { ReadContext } from '../tables/context/read-context.ts';
import { checkQuery, type FinderQuery, type KeptQuery } from './finder-query.ts';
import type { FinderTarget } from './lookup-kinds.ts';
import { narrow } from './query-listing.ts';

/** What is known of the list of all rows in one order. See `query-listing.ts`. */
interface Listing {
  readonly stamps: readonly SnapshotStamp[];
  /** The list is made, once, when a second query could have used it. */
  tried: boolean;
  kept?: KeptQuery;
}

/** Finds and keeps the answer to one query by one caller, in the ORM's `ReadMemo`. */
export class QueryMemo {
  /** Undefined if the arguments cannot be part of a key. */
  readonly context: ReadContext | undefined;
  readonly #table: CachedTable;
  readonly #em: EntityManager;
  readonly #query: FinderQuery;
  readonly #values: string | undefined;

  constructor({ table, spec }: FinderTarget, em: EntityManager, query: FinderQuery) {
    const { method, where, options } = query;
    this.#table = table;
    this.#em = em;
    this.#query = query;
    this.#values = conditionKey([where, options]);
    // The shape is what decides whose filters apply, and to which tables.
    const shape = this.#values && `${table.id}#${spec.id}.${method}${conditionKey([options?.populate, em.schema])}`;
    this.context = shape ? new ReadContext(table.readMemo, shape, em) : undefined;
  }

  /** The answer, if it was kept or follows from a kept list, and its snapshots are the caller's. */
  recall(): KeptQuery | undefined {
    const key = this.context?.key;
    if (key === undefined) return undefined;
    const kept = this.#table.readMemo.get<KeptQuery>(`q${key}${this.#values}`);
    return kept && this.#isCurrent(kept) ? kept : this.#fromListing(key);
  }

  keep(kept: KeptQuery): void {
    const key = this.context?.settle();
    if (key) this.#table.readMemo.set(`q${key}${this.#values}`, kept, kept.bytes);
  }

  /** Notes that this query could have used a list. True if an earlier one could too, and so it should be made. */
  wantsListing({ stamps }: KeptQuery): boolean {
    const key = this.context?.key;
    if (key === undefined) return false;
    const listing = this.#table.readMemo.get<Listing>(this.#listingKey(key));
    if (!listing?.stamps.every(({ id }, i) => id === stamps[i]?.id)) {
      this.#table.readMemo.set(this.#listingKey(key), { stamps, tried: false });
      return false;
    }
    const wanted = !listing.tried;
    listing.tried = true;
    return wanted;
  }

  keepListing(kept: KeptQuery): void {
    const key = this.context?.settle();
    if (key) this.#table.readMemo.set(this.#listingKey(key), { stamps: kept.stamps, tried: true, kept }, kept.bytes);
  }

  #fromListing(key: string): KeptQuery | undefined {
    const table = this.#table;
    const all = table.readMemo.get<Listing>(this.#listingKey(key))?.kept;
    if (!all?.matched || !this.#isCurrent(all)) return undefined;
    checkQuery(table.name, this.#query);
    const matched = narrow(table, all.matched, this.#query);
    if (!matched) return undefined;
    const bytes = Math.ceil((all.bytes * matched.rows.length) / all.matched.rows.length);
    const kept = { answer: matched.rows, stamps: all.stamps, matched, bytes };
    table.readMemo.set(`q${key}${this.#values}`, kept, bytes);
    return kept;
  }

  #listingKey(key: string): string {
    return `l${key}${conditionKey(this.#query.options?.orderBy)}`;
  }

  #isCurrent({ stamps }: KeptQuery): boolean {
    const options = { em: this.#em, ctx: this.#em.getTransactionContext() };
    return pinStamped({ call: new ApplicationCall(), options }, stamps);
  }
}
