// The triggers on one of the user's tables, and their functions.
import type { TableName } from '../../base/sql.ts';
import { queueOf } from './climb.ts';
import { columnNames, mendColumns, OWNERS, storing, wrongColumns } from './columns.ts';
import { dropOwnerless, mendLedger } from './ledger.ts';
import { amountsOf, anyChange, sums, valueNames } from './measure.ts';
import type { Names } from './names.ts';
import type { Chain, Level, Owner, Plan } from './plan.ts';
import { columnSlots, hasLedger, isSameTable, ledgerSlots, ROW, slotsOf, tablesOf } from './plan.ts';
import { DEPTH, PENDING, packed, push, read, readDepth, SCOPE, STORING, storingMark, write } from './queue.ts';
import {
  AS_INSTALLER,
  aliased,
  columnsAt,
  executing,
  filled,
  later,
  lines,
  list,
  numbered,
  routine,
  tableOid,
} from './text.ts';

/** Where the rows are that a write has added and removed, each with its sign. */
type Sides = readonly (readonly [source: string, sign: '' | '-'])[];

const ADDED: Sides = [['fc_new_rows', '']];
const REMOVED: Sides = [['fc_old_rows', '-']];
const ONE_ROW: Sides = [
  [`(select new.* where tg_op <> 'DELETE')`, ''],
  [`(select old.* where tg_op <> 'INSERT')`, '-'],
];

function changedAmounts(chain: Chain, sides: Sides): string {
  const slots = slotsOf(chain);
  const key = numbered('u', (chain.levels.at(-1) as Level).up);
  const side = ([source, sign]: Sides[number]) =>
    `select ${list(
      key,
      valueNames(slots).map((v) => `${sign}sum(${v}) as ${v}`),
    )} from (${amountsOf(chain, source)}) r
      where ${filled(key)} group by ${list(key)}`;
  if (sides.length === 1) return `${side(sides[0])} having ${anyChange(slots)}`;
  const both = sides.map(side).join(' union all ');
  return `select ${list(key, sums(slots))} from (${both}) c group by ${list(key)} having ${anyChange(slots)}`;
}

/** How many more rows there are with each set of values, as `n`. */
function netRows(values: readonly string[], names: readonly string[], sides: Sides, test = 'true'): string {
  const side = ([source, sign]: Sides[number]) =>
    `select ${list(values)}, ${sign}1 as n from ${source} ${ROW} where ${test}`;
  return `select ${list(names)}, sum(n) as n from (${sides.map(side).join(' union all ')}) c group by ${list(names)} having sum(n) <> 0`;
}

/** A row that fails the test has no `up`. It is queued all the same, so that its key gets a lock. */
function changedLinks({ up, down, test }: Level, sides: Sides): string {
  const above = columnsAt(ROW, up).map((column) => (test ? `case when ${test} then ${column} end` : column));
  const values = [...aliased(above, 'u'), ...aliased(columnsAt(ROW, down), 'd')];
  return netRows(values, [...numbered('u', up), ...numbered('d', down)], sides, filled(columnsAt(ROW, down)));
}

/** With their counters, so that owners who swap keys are seen. */
function changedOwners(plan: Plan, sides: Sides): string {
  const [{ key }, columns] = [plan.owner as Owner, columnNames(plan)];
  const values = [...aliased(columnsAt(ROW, key), 'u'), ...aliased(columnsAt(ROW, columns), 'c')];
  return netRows(values, [...numbered('u', key), ...numbered('c', columns)], sides);
}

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
    this.#hasColumns = this.#isOwner && columnSlots(plan).length > 0;
    this.#slots = plan.chains.filter(({ levels }) => levels.some(this.#isHere)).flatMap(slotsOf);
  }

  /** The table itself has at least this many. */
  get count(): number {
    return 1 + (this.#queues ? 4 : 0) + (this.#hasColumns ? 1 : 0) + (this.#follows ? 1 : 0);
  }

  functions(): string {
    return lines(this.#queues && this.#changeFunction(), this.#truncateFunction());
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
    const notStoring = `when (${read(STORING)} <> ${storingMark(names)})`;
    const when = this.#slots.length === 0 ? notStoring : '';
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
      this.#hasColumns && trigger('guard', 'before insert or update', `for each row ${notStoring}`, 'guard'),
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

  #isHere = ({ table }: Level) => isSameTable(table, this.table);

  get #queues(): boolean {
    return this.#hasColumns || this.#slots.length > 0;
  }

  get #follows(): boolean {
    return this.#isOwner && hasLedger(this.#plan);
  }

  #among(slots: readonly number[]): number[] {
    return slots.filter((slot) => this.#slots.includes(slot));
  }

  #queue(sides: Sides): string {
    const [plan, names] = [this.#plan, this.#names];
    const pushes = plan.chains.flatMap((chain, i) =>
      chain.levels.flatMap((level, at) => {
        if (!this.#isHere(level)) return [];
        const changed = level.down.length > 0 ? changedLinks(level, sides) : changedAmounts(chain, sides);
        return push(names, queueOf(i, at), packed(changed));
      }),
    );
    if (!this.#hasColumns) return lines(pushes);
    const owners = push(names, OWNERS, packed(changedOwners(plan, sides)));
    return lines(pushes, `if ${read(STORING)} <> ${storingMark(names, 1)} then ${owners} end if;`);
  }

  /** It names `store` only if the table can change a column, as a cached owner is expired by what a trigger names. */
  #changeFunction(): string {
    const names = this.#names;
    const climb = `${names.of('climb')}()`;
    const stores = this.#hasColumns || this.#among(columnSlots(this.#plan)).length > 0;
    const body = `if tg_level = 'ROW' then
${this.#queue(ONE_ROW)}
elsif tg_nargs > 0 then null;
elsif tg_op = 'INSERT' then
${this.#queue(ADDED)}
elsif tg_op = 'DELETE' then
${this.#queue(REMOVED)}
else
${this.#queue([...ADDED, ...REMOVED])}
end if;
fc_depth := greatest(${readDepth} - (tg_level = 'STATEMENT')::int, 0);
if fc_depth = 0 and ${read(PENDING)} <> '' then
  ${write(DEPTH, `'1'`)}
  if fc_first then
    ${write(PENDING, `''`)}
    fc_set := ${stores ? `${names.of('store')}(${climb}, '')` : climb};
  end if;
  if ${read(PENDING)} <> '' then fc_set := ${names.of('dispatch')}(); end if;
end if;
${write(DEPTH, 'fc_depth::text')}
return null;`;
    const declarations = `fc_set text; fc_depth int; fc_first boolean := ${read(PENDING)} = ''`;
    return routine(`${names.of(`change${this.#index}`)}()`, 'trigger', declarations, body, AS_INSTALLER);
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
