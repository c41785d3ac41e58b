import { isDeepStrictEqual } from 'node:util';
import { Bypass } from '../../base/bypass.ts';
import { copyColumnValue } from '../../base/copy.ts';
import { toList } from '../../base/lists.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { ConnectionProvider } from '../../database/connection-provider.ts';
import { withJsonPathsRenewed } from '../../mikro-orm/raw-fragments.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { answerFromDriverRow, EntityList } from '../verification/comparable-answer.ts';
import {
  type AnswerPremise,
  failureAsAnswer,
  type MemoryAnswer,
  type ReadReplay,
} from '../verification/read-replay.ts';
import { type RowsModeLookup, rowsModePremise } from '../verification/staleness-checks.ts';
import { ApplicationCall } from './application-call.ts';
import { describeRead } from './describe-read.ts';
import { copyOption, detachRead } from './detach-read.ts';
import type { DriverRead, SendRead, ServeRead } from './driver-read.ts';
import { isFindOne } from './intent.ts';
import { pinTables } from './open-readers.ts';
import type { ReadOptions } from './read-options.ts';
import { STATEMENT_INTERCEPTOR, type StatementInterceptor } from './statement-cache.ts';
import { isTiedPage } from './tied-page.ts';

const LEFT_TO_SQL = new Error('memory leaves the read to SQL');

/** For each statement of a replay, a test of whether the database still returns the same rows. */
interface RecordedStatements {
  readonly statements: AnswerPremise[];
  /** The statements that went through the statement cache, whose rows count as memory's. */
  readonly cachedAnswers: AnswerPremise[];
}

/** Repeats a call to the driver from memory and in SQL, so that the verifier can compare the two answers. */
export class DriverReadReplay<T> implements ReadReplay {
  readonly table: CachedTable;
  readonly given: unknown;
  readonly #read: DriverRead;
  readonly #serve: ServeRead<T>;
  readonly #send: SendRead<T>;

  constructor(table: CachedTable, read: DriverRead, serve: ServeRead<T>, send: SendRead<T>) {
    this.table = table;
    this.#read = detachRead(read);
    this.given = this.#read.where;
    this.#serve = serve;
    this.#send = send;
  }

  describe(): string {
    return describeRead(this.#read);
  }

  answerOf(result: T): unknown {
    const { meta, options } = this.#read;
    if (!Array.isArray(result)) return copyColumnValue(result);
    // When it joins a collection, `findOne` sets no limit and uses only the first entity.
    return new EntityList(
      (isFindOne(options) ? result.slice(0, 1) : result).map((row) => answerFromDriverRow(meta, row)),
    );
  }

  async fromSql(context: object): Promise<unknown> {
    return this.answerOf(await this.#sendOn(context, this.given, this.#read.options));
  }

  async fromMemory(connections: ConnectionProvider): Promise<MemoryAnswer | undefined> {
    const fetched: RowsModeLookup[] = [];
    const call = Object.assign(new ApplicationCall(), { fetched });
    const read = { ...this.#read, call, served: new Set<CachedTable>() };
    const premises: RecordedStatements = { statements: [], cachedAnswers: [] };
    let failed = false;
    const send: SendRead<T> = async (where, options) => {
      try {
        // Memory passed the read on unchanged. Do not send it again, as it may take locks or call any function.
        if (options === read.options) throw LEFT_TO_SQL;
        return await this.#sendOn(undefined, where, this.#recording(options, connections, premises));
      } catch (error) {
        failed = true;
        throw error;
      }
    };
    const answer = await this.#serve(read, send).then(
      (result) => this.answerOf(result),
      (caught) => (failed ? undefined : this.#failure(read, caught)),
    );
    const sources = call.pinned.flatMap(({ table, entry, snapshot }) => {
      const byKeys = fetched.filter((one) => one.entry === entry).map(rowsModePremise);
      const cachedAnswers = [...(table === this.table ? premises.cachedAnswers : []), ...byKeys];
      return read.served.has(table) && snapshot && !(snapshot instanceof Bypass)
        ? { table, entry, snapshot, cachedAnswers }
        : [];
    });
    return failed || sources.length === 0 ? undefined : { answer, sources, statements: premises.statements };
  }

  isTiedPage(memory: unknown, sql: unknown, transaction: object): Promise<boolean> {
    const find = async (where: unknown, options: ReadOptions) =>
      (await this.#sendOn(transaction, where, options)) as RowData[];
    return isTiedPage(this.#read, { memory, sql }, find);
  }

  /**
   * Returns options that send the statement on one of the cache's own connections, and record its rows as a premise.
   */
  #recording(
    options: ReadOptions,
    connections: ConnectionProvider,
    { statements, cachedAnswers }: RecordedStatements,
  ): ReadOptions {
    const logging = options.logging as { [STATEMENT_INTERCEPTOR]?: StatementInterceptor } | undefined;
    const statementCache = logging?.[STATEMENT_INTERCEPTOR];
    const execute: StatementInterceptor = async (sql, send) => {
      const sendOnOwnConnection = () => connections.withConnection(send);
      const result = await (statementCache ? statementCache(sql, sendOnOwnConnection) : sendOnOwnConnection());
      const rows = copyColumnValue(toList(result));
      const again = (transaction: object) => this.table.database.query(sql, [], transaction);
      (statementCache ? cachedAnswers : statements).push(async (transaction) =>
        isDeepStrictEqual(copyColumnValue(await again(transaction)), rows),
      );
      return result;
    };
    return { ...options, connectionType: 'write', logging: { ...logging, [STATEMENT_INTERCEPTOR]: execute } };
  }

  /**
   * Turns an error into memory's answer. It may have come before any table was pinned, and an answer needs a source.
   */
  async #failure(read: DriverRead, caught: unknown): Promise<Error> {
    const error = failureAsAnswer(caught, read.host.tables.all);
    pinTables(read, [{ table: this.table, schema: read.options.schema }]);
    await read.call.load(undefined);
    read.served?.add(this.table);
    return error;
  }

  #sendOn(context: object | undefined, where: unknown, options: ReadOptions): Promise<T> {
    return this.#send(withJsonPathsRenewed(copyOption(where)), { ...options, ctx: context });
  }
}
