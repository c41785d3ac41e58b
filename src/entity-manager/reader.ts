import { asBypass, Bypass, TOO_SLOW, volatileBypass } from '../base/bypass.ts';
import type { MaybeAsync } from '../base/maybe-async.ts';
import { atOnce } from '../base/maybe-async.ts';
import type { Data } from '../base/sql.ts';
import type { CacheSet } from '../context/cache-set.ts';
import type { Codecs, Field } from '../keys/field.ts';
import type { QueriedRows } from '../query/query.ts';
import type { IndexSpec, Wanted } from '../snapshot/key.ts';
import type { OnMiss, Ranks, Snapshot } from '../snapshot/snapshot.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { TableKeys } from '../tables/table-keys.ts';
import type { ReadOptions } from './options.ts';

const UNLOADED = new Bypass('unavailable', 'the table could not be loaded', { passing: true });

/** A read that memory may answer, whatever its shape. */
export interface Admitted {
  readonly table: CachedTable;
  readonly caches: CacheSet;
  readonly transaction: object | undefined;
}

/** Throws a `Bypass` if this caller must read the table from SQL. */
export function admit(table: CachedTable, { em, ctx }: ReadOptions): Admitted {
  const caller = table.callers.ofRead(em, ctx);
  const caches = table.callers.admit(caller, table);
  const personal = table.plan.rowExpressions.find((one) => one.differsNow?.());
  if (personal) throw volatileBypass(personal.label);
  return { table, caches, transaction: caller.transaction };
}

/** The bare rows of one table, for one read through an EntityManager. */
export class Reader implements QueriedRows {
  readonly table: CachedTable;
  readonly codecs: Codecs;
  readonly keys: TableKeys;
  readonly #snapshot: Snapshot;
  readonly #transaction: object | undefined;

  /** A promise only if the table must be checked or loaded first. */
  static open({ table, caches, transaction }: Admitted, schema: string | undefined): MaybeAsync<Reader> {
    const keeper = table.bareKeeper(caches, schema);
    const fresh = keeper.fresh();
    if (fresh) return new Reader(table, fresh, transaction);
    return keeper.read(transaction).then(
      (snapshot) => new Reader(table, snapshot, transaction),
      (error) => {
        if (error instanceof Bypass) throw error;
        table.monitor.loadFailed(error, 'the read goes to SQL');
        throw UNLOADED;
      },
    );
  }

  private constructor(table: CachedTable, snapshot: Snapshot, transaction: object | undefined) {
    this.table = table;
    this.keys = table.keys;
    this.codecs = snapshot.codecs;
    this.#snapshot = snapshot;
    this.#transaction = transaction;
  }

  get all(): readonly Data[] | undefined {
    return this.#snapshot.whole?.data;
  }

  canIndex(spec: IndexSpec): boolean {
    return this.#snapshot.canIndex(spec);
  }

  byKeys(spec: IndexSpec, wanted: readonly Wanted[], onMiss: OnMiss): MaybeAsync<Data[][]> {
    return this.#snapshot.byKeys(spec, wanted, onMiss, this.#transaction);
  }

  merge(spec: IndexSpec, wanted: readonly Wanted[], found: readonly Data[][]): Data[] {
    return this.#snapshot.merge(spec, wanted, found);
  }

  ranks(field: Field): MaybeAsync<Ranks> {
    return this.#snapshot.ranks(field, this.#transaction);
  }
}

/** Loads the rows that EntityManager reads use, where they are not those of the finders. */
export async function warmForEntityManager(table: CachedTable): Promise<void> {
  const { em, transaction } = table.callers.resolve(undefined);
  const admitted = table.settings.entityManager && atOnce(() => admit(table, { em, ctx: transaction }));
  if (!admitted) return;
  try {
    await Reader.open(admitted, em.schema);
  } catch (caught) {
    // Any other bypass is no fault: a table that 'where' narrows may be too large to hold whole.
    if (asBypass(caught) === TOO_SLOW) await table.bareKeeper(admitted.caches, em.schema).warm().catch(asBypass);
  }
}
