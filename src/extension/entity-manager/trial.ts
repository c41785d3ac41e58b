// A call to the driver, made again by either side.
import { isDeepStrictEqual } from 'node:util';
import { Bypass } from '../../base/bypass.ts';
import { copyColumn } from '../../base/copy.ts';
import { listOf } from '../../base/lists.ts';
import type { Data } from '../../base/sql.ts';
import type { Borrower } from '../../database/borrower.ts';
import { withJsonPathsRenewed } from '../../mikro-orm/fragments.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { Entities, fromDriver } from '../verification/answer.ts';
import { type Fetched, stillFound } from '../verification/currency.ts';
import { type Attempt, failureAsAnswer, type Premise, type Trial } from '../verification/trial.ts';
import { ASKED_ONCE, type Execute } from './ask-once.ts';
import { describeRead } from './describe.ts';
import { wantsFirst } from './intent.ts';
import { pinAll } from './open.ts';
import type { ReadOptions } from './options.ts';
import type { Read, Send, Serve } from './read.ts';
import { copyOption, setApart } from './set-apart.ts';
import { isTiedPage } from './tied-page.ts';
import { WholeRead } from './whole-read.ts';

const LEFT_TO_SQL = new Error('memory leaves the read to SQL');

interface Premises {
  readonly statements: Premise[];
  /** Of statements that are asked once, and so answered from memory. */
  readonly quotes: Premise[];
}

export class ReadTrial<T> implements Trial {
  readonly table: CachedTable;
  readonly given: unknown;
  readonly #read: Read;
  readonly #serve: Serve<T>;
  readonly #send: Send<T>;

  constructor(table: CachedTable, read: Read, serve: Serve<T>, send: Send<T>) {
    this.table = table;
    this.#read = setApart(read);
    this.given = this.#read.where;
    this.#serve = serve;
    this.#send = send;
  }

  describe(): string {
    return describeRead(this.#read);
  }

  answerOf(result: T): unknown {
    const { meta, options } = this.#read;
    if (!Array.isArray(result)) return copyColumn(result);
    // Beside a joined collection, `findOne` sets no limit.
    return new Entities((wantsFirst(options) ? result.slice(0, 1) : result).map((row) => fromDriver(meta, row)));
  }

  async fromSql(context: object): Promise<unknown> {
    return this.answerOf(await this.#sendOn(context, this.given, this.#read.options));
  }

  async fromMemory(borrower: Borrower): Promise<Attempt | undefined> {
    const fetched: Fetched[] = [];
    const whole = Object.assign(new WholeRead(), { fetched });
    const read = { ...this.#read, whole, served: new Set<CachedTable>() };
    const premises: Premises = { statements: [], quotes: [] };
    let failed = false;
    const send: Send<T> = async (where, options) => {
      try {
        // The caller's own statement may lock, or call anything.
        if (options === read.options) throw LEFT_TO_SQL;
        return await this.#sendOn(undefined, where, this.#recording(options, borrower, premises));
      } catch (error) {
        failed = true;
        throw error;
      }
    };
    const answer = await this.#serve(read, send).then(
      (result) => this.answerOf(result),
      (caught) => (failed ? undefined : this.#failure(read, caught)),
    );
    const sources = whole.pinned.flatMap(({ table, keeper, snapshot }) => {
      const byKeys = fetched.filter((one) => one.keeper === keeper).map(stillFound);
      const quotes = [...(table === this.table ? premises.quotes : []), ...byKeys];
      return read.served.has(table) && snapshot && !(snapshot instanceof Bypass)
        ? { table, keeper, snapshot, quotes }
        : [];
    });
    return failed || sources.length === 0 ? undefined : { answer, sources, statements: premises.statements };
  }

  isTiedPage(memory: unknown, sql: unknown, transaction: object): Promise<boolean> {
    const find = async (where: unknown, options: ReadOptions) =>
      (await this.#sendOn(transaction, where, options)) as Data[];
    return isTiedPage(this.#read, { memory, sql }, find);
  }

  /** Options under which the statement takes a borrowed connection, and its rows become a premise. */
  #recording(options: ReadOptions, borrower: Borrower, { statements, quotes }: Premises): ReadOptions {
    const logging = options.logging as { [ASKED_ONCE]?: Execute } | undefined;
    const askOnce = logging?.[ASKED_ONCE];
    const execute: Execute = async (sql, send) => {
      const borrowing = () => borrower.send(send);
      const result = await (askOnce ? askOnce(sql, borrowing) : borrowing());
      const rows = copyColumn(listOf(result));
      const again = (transaction: object) => this.table.database.query(sql, [], transaction);
      (askOnce ? quotes : statements).push(async (transaction) =>
        isDeepStrictEqual(copyColumn(await again(transaction)), rows),
      );
      return result;
    };
    return { ...options, connectionType: 'write', logging: { ...logging, [ASKED_ONCE]: execute } };
  }

  /** It may have come before any table was opened. */
  async #failure(read: Read, caught: unknown): Promise<Error> {
    const error = failureAsAnswer(caught, read.host.tables.all);
    pinAll(read, [{ table: this.table, schema: read.options.schema }]);
    await read.whole.load(undefined);
    read.served?.add(this.table);
    return error;
  }

  #sendOn(context: object | undefined, where: unknown, options: ReadOptions): Promise<T> {
    return this.#send(withJsonPathsRenewed(copyOption(where)), { ...options, ctx: context });
  }
}
