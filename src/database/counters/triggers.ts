// The triggers on one of the user's tables.
import type { TableName } from '../../base/sql.ts';
import { changeFunction } from './changes.ts';
import { mendColumns, storing, wrongColumns } from './columns.ts';
import { dropOwnerless, mendLedger } from './ledger.ts';
import type { Names } from './names.ts';
import type { Owner, Plan } from './plan.ts';
import { chainsThrough, columnSlots, hasLedger, holdsColumns, ledgerSlots, slotsOf, tablesOf } from './plan.ts';
import { notStoring, readDepth, SCOPE } from './queue.ts';
import { AS_INSTALLER, columnsAt, executing, later, lines, list, routine, tableOid } from './text.ts';

export class Triggers {
  readonly table: TableName;
  readonly #plan: Plan;
  readonly #names: Names;
  readonly #index: number;
  readonly #isOwner: boolean;
  readonly #hasColumns: boolean;
  /** The counters that its rows have a part in. */
  readonly #slots: readonly number[];

  constructor(plan: Plan, names: Names, index: number) {
    this.table = tablesOf(plan)[index];
    this.#plan = plan;
    this.#names = names;
    this.#index = index;
    this.#isOwner = index === 0;
    this.#hasColumns = holdsColumns(plan, this.table);
    this.#slots = chainsThrough(plan, this.table).flatMap(slotsOf);
  }

  /** The table itself has at least this many. */
  get count(): number {
    return 1 + (this.#queues ? 4 : 0) + (this.#hasColumns ? 1 : 0) + (this.#follows ? 1 : 0);
  }

  functions(): string {
    return lines(this.#queues && changeFunction(this.#plan, this.#names, this.#index), this.#truncateFunction());
  }

  /**
   * For `up`. A statement's triggers fire only on the table that it names, and a new partition gets only row triggers.
   * So where a table has partitions or heirs, rows are queued one by one, and statement triggers only mark the end.
   */
  create(): string {
    const names = this.#names;
    const oid = tableOid(this.table);
    const trigger = (role: string, events: string, rest: string, routineName: string, args = '') =>
      `create trigger ${names.own}${role}_${SCOPE} ${events} on ${later('fc_table')} ${rest} execute function ${names.of(routineName)}(${args});`;
    const [change, writes] = [`change${this.#index}`, 'insert or update or delete'];
    const forOthers = `when (${notStoring(names)})`;
    const when = this.#slots.length === 0 ? forOthers : '';
    const ending = (event: string, tables: string) =>
      trigger(
        event,
        `after ${event}`,
        `referencing ${tables} ${when}`,
        change,
        later(`case when fc_by_row then '''end''' end`),
      );
    const [added, removed] = ['new table as fc_new_rows', 'old table as fc_old_rows'];
    const perStatement = lines(
      this.#queues && [
        trigger('begin', `before ${writes}`, when, 'begin'),
        ending('insert', added),
        ending('update', `${added} ${removed}`),
        ending('delete', removed),
      ],
      trigger('truncate', 'after truncate', '', `truncate${this.#index}`),
      // MikroORM's `schema.clear()` truncates with ordinary triggers switched off.
      `alter table only ${later('fc_table')} enable always trigger ${names.own}truncate_${SCOPE};`,
    );
    const perRow = lines(
      this.#hasColumns && trigger('guard', 'before insert or update', `for each row ${forOthers}`, 'guard'),
      this.#follows && trigger('follow', `after ${writes}`, 'for each row', 'follow'),
    );
    return `fc_by_row := exists (select from pg_class where oid = ${oid} and (relkind = 'p' or relhassubclass))
  or exists (select from pg_inherits where inhrelid = ${oid});
for fc_table in ${familyOf(`array[${oid}]`)} loop
${executing(perStatement)}
continue when fc_table <> ${oid} and (select relispartition from pg_class where oid = fc_table);
${perRow && executing(perRow)}
${this.#queues ? `if fc_by_row then ${executing(trigger('row', `after ${writes}`, 'for each row', change))} end if;` : ''}
end loop;`;
  }

  get #queues(): boolean {
    return this.#hasColumns || this.#slots.length > 0;
  }

  get #follows(): boolean {
    return this.#isOwner && hasLedger(this.#plan);
  }

  #among(slots: readonly number[]): number[] {
    return slots.filter((slot) => this.#slots.includes(slot));
  }

  /** It says nothing of its rows, so all is counted afresh. Whoever else reads the table waits, `repair` included. */
  #truncateFunction(): string {
    const [plan, names] = [this.#plan, this.#names];
    const owner = plan.owner as Owner;
    const [columns, ledger] = [this.#among(columnSlots(plan)), this.#among(ledgerSlots(plan))];
    const key = list(columnsAt('o', owner.key));
    const body = lines(
      `if ${readDepth} > 0 then raise feature_not_supported using message =`,
      `  'A counted table cannot be truncated from within a write to another. Use delete there.'; end if;`,
      `perform ${names.of('current')}();`,
      columns.length > 0 && [
        `perform from ${wrongColumns(plan, columns)} order by ${key} for no key update of o;`,
        storing(names, `${mendColumns(plan, columns)} select count(*) into fc_set from gap;`),
      ],
      ledger.length > 0 && `${mendLedger(plan, names, ledger)} select count(*) into fc_set from gap;`,
      this.#follows && dropOwnerless(plan, names, owner),
      'return null;',
    );
    return routine(
      `${names.of(`truncate${this.#index}`)}()`,
      'trigger',
      'fc_set text; fc_storing text',
      body,
      AS_INSTALLER,
    );
  }
}

/** A query of these tables, then their partitions and heirs. */
export const familyOf = (oids: string) =>
  `with recursive t(id) as (select unnest(${oids})::oid union select inhrelid from pg_inherits, t where inhparent = id) select id::regclass from t`;

export const triggersOf = (plan: Plan, names: Names) => tablesOf(plan).map((_, i) => new Triggers(plan, names, i));
