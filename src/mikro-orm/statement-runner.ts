import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import type { SqlFragment } from '../base/sql-fragment.ts';
import { GENERATED_SQL, type RowData } from '../base/sql-types.ts';
import { internalEntityName } from './compat.ts';
import type { OrmInternal } from './internals.ts';

/** The options of `em.find` that say where and how a statement is run. */
export interface StatementRunnerOptions {
  readonly schema?: string | undefined;
  readonly filters?: unknown;
  readonly ctx?: unknown;
  readonly flushMode?: unknown;
  readonly connectionType?: unknown;
  readonly logging?: object | undefined;
  readonly loggerContext?: object | undefined;
  readonly signal?: AbortSignal | undefined;
  readonly inflightQueryAbortStrategy?: unknown;
}

/** Runs this package's SQL as `em.find` would run its own: in the caller's transaction, session and connection. */
export class StatementRunner {
  readonly em: EntityManager;
  readonly schema: string | undefined;
  readonly filters: unknown;
  readonly transaction: unknown;
  readonly #options: StatementRunnerOptions;
  #aliases = 0;

  constructor(given: EntityManager, options: StatementRunnerOptions = {}) {
    this.em = given.getContext();
    this.schema = options.schema ?? this.em.schema;
    this.filters = options.filters;
    this.transaction = options.ctx ?? this.em.getTransactionContext();
    this.#options = options;
  }

  /** Returns a new table alias. It cannot clash with MikroORM's own aliases, which have a single letter. */
  nextAlias(): string {
    return `fc${this.#aliases++}`;
  }

  /** Flushes the EntityManager if a query for one of these entities would. */
  async flush(entities: Iterable<EntityMetadata>): Promise<void> {
    for (const meta of entities) await (this.em as OrmInternal).tryFlush(internalEntityName(meta), this.#options);
  }

  run({ text, params }: SqlFragment): Promise<RowData[]> {
    const em: OrmInternal = this.em;
    const driver = em.getDriver();
    const { connectionType, loggerContext, logging } = this.#options;
    const connection = driver.getConnection(driver.resolveConnectionType({ ctx: this.transaction, connectionType }));
    const context = {
      id: em.id,
      ...em.loggerContext,
      ...loggerContext,
      ...logging,
      ...this.#abortOptions(),
      [GENERATED_SQL]: true,
    };
    // MikroORM unescapes a question mark only if the statement has parameters, so it is given a dummy one.
    const values = params.length === 0 && text.includes('\\?') ? [null] : params;
    const send = (transaction: unknown) => connection.execute(text, values, 'all', transaction, context);
    return driver.rethrow(em.withSessionContext?.(this.transaction, send, connection) ?? send(this.transaction));
  }

  #abortOptions(): object | undefined {
    const own: OrmInternal = this.em;
    const { signal = own.signal, inflightQueryAbortStrategy = own.inflightQueryAbortStrategy } = this.#options;
    return signal && { signal, inflightQueryAbortStrategy };
  }
}
