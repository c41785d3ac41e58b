// Measures as grouped statements: one for each route, so that two paths never multiply each other's rows.
import { allOf, joined, NOTHING, named, SelectList, Sql, sql, whereAll } from '../../base/sql-text.ts';
import { type Aggregation, present } from '../../database/dialects/aggregation.ts';
import type { Reading } from '../../mikro-orm/reading.ts';
import type { Condition } from '../condition.ts';
import type { Measure, Term } from '../measure.ts';
import type { Route } from '../path.ts';
import { aggregationOf, type Quantity } from '../quantity.ts';
import { AVERAGE_PLACES, averagesAsText } from '../values.ts';
import { Rows } from './rows.ts';

/** How a statement's rows are narrowed and grouped. */
export interface Grouping {
  readonly by: readonly Sql[];
  /** A table to put first. SQLite then starts from it, where it might otherwise scan it for each row. */
  readonly lead?: Sql | undefined;
  readonly test?: Sql | undefined;
}

/** What one statement gives of one measure, by the names in its select list. */
export interface Part {
  readonly measure: Measure;
  readonly cells: readonly string[];
  /** To compare by, if that was asked for. */
  readonly value: string | undefined;
}

export interface Statement {
  /** One set, or for a distinct count one from each path. */
  readonly rows: readonly Rows[];
  readonly parts: readonly Part[];
  /** Given a grouping for each of `rows`. What they group by is selected as `groupName` says. */
  write(groupings: readonly Grouping[]): Sql;
}

export const groupName = (i: number) => `fc_group${i}`;

export interface Needs {
  /** Whether the query around them compares or sorts by the measures. */
  readonly comparing?: boolean;
  /** In `calculate`, what every row meets. */
  readonly base?: object | undefined;
  /** Makes the first statement that of all these rows, so that it has every group. */
  readonly whole?: Route | undefined;
}

interface Item {
  readonly measure: Measure;
  readonly term: Term;
}

/** Items on one route. With a `condition`, all have that one, and it chooses the rows. */
interface Share {
  readonly route: Route;
  readonly items: Item[];
  readonly condition?: Condition | undefined;
}

function groupBy<T>(items: readonly T[], keyOf: (item: T) => unknown): T[][] {
  const groups = new Map<unknown, T[]>();
  for (const item of items) groups.set(keyOf(item), [...(groups.get(keyOf(item)) ?? []), item]);
  return [...groups.values()];
}

const conditionId = ({ term }: Item) => term.condition?.id;
const sharing = (items: Item[]): Share => ({ route: items[0].term.route, items, condition: items[0].term.condition });

/** Raw SQL cannot be told to skip rows, so with a condition of its own it needs rows of its own. */
function share(route: Route, items: readonly Item[]): Share[] {
  const isApart = ({ measure, term }: Item) => measure.fn === 'sql' && term.condition !== undefined;
  const apart = groupBy(items.filter(isApart), conditionId).map(sharing);
  return [{ route, items: items.filter((item) => !isApart(item)) }, ...apart];
}

function sharesOf(items: readonly Item[], whole: Route | undefined): Share[] {
  if (whole) return share(whole, items);
  return groupBy(items, ({ term }) => term.route.id).flatMap((own) =>
    groupBy(own, conditionId).length === 1
      ? sharing(own)
      : share(own[0].term.route, own).filter((one) => one.items.length > 0),
  );
}

function count(database: Aggregation, { distinct }: Measure, values: readonly Sql[], test: Sql | undefined): Sql {
  if (distinct) return database.countDistinct(values, test);
  if (values.length === 0) return database.countRows(test);
  return database.apply('count', values[0], allOf([test, ...present(values.slice(1))]));
}

/** The cells, and what to compare by. */
function aggregate(database: Aggregation, { measure, term }: Item, values: readonly Sql[], test: Sql | undefined) {
  const { fn } = measure;
  const [[value], [quantity]] = [values, term.quantities];
  if (fn === 'count') return same(count(database, measure, values, test));
  if (fn === 'min' || fn === 'max') {
    const extreme = database.extreme(fn, value, quantity.kind, test);
    return { cells: [quantity.selected(extreme)], value: extreme };
  }
  const exact = database.exactSum(quantity.converted(value), quantity.kind, test);
  if (fn === 'sum') return { cells: [exact], value: database.sum(value, quantity.kind, test) };
  const average = quantity.kind === 'decimal' && database.average?.(quantity.converted(value), test);
  if (average) return { cells: [average, sql`1`], value: averagesAsText(quantity) ? average : sql`${average}::float8` };
  const sum = database.sum(quantity.converted(value), quantity.kind, test);
  const rows = database.apply('count', value, test);
  return { cells: [exact, rows], value: database.quotient(sum, rows, placesOf(quantity)) };
}

const same = (value: Sql) => ({ cells: [value], value });
const placesOf = (quantity: Quantity) => (averagesAsText(quantity) ? quantity.scale + AVERAGE_PLACES : undefined);

function valuesOf(rows: Rows, { measure, term }: Item): Promise<Sql[]> | Sql[] {
  const countsRows = !term.end.prop && term.end.hops.length === 0 && !measure.distinct;
  return countsRows ? [] : rows.valuesAt(term.end, term.quantities);
}

const selecting = (by: readonly Sql[], list: Sql) =>
  joined([...by.map((one, i) => sql`${one} as ${new Sql(groupName(i))}`), list]);
const grouped = ({ length }: readonly unknown[]) =>
  length > 0 ? new Sql(` group by ${Array.from({ length }, (_, i) => i + 1).join(', ')}`) : NOTHING;
const select = (rows: Rows, { by, lead, test }: Grouping, list: Sql) =>
  sql`select ${selecting(by, list)} from ${lead ? sql`${lead} cross join ` : NOTHING}${rows.toSql()}${whereAll([...rows.guards, test])}`;

async function sharedStatement(reading: Reading, { route, items, condition }: Share, needs: Needs): Promise<Statement> {
  const database = aggregationOf(reading.em.getPlatform());
  const rows = await Rows.along(reading, route, condition?.where, needs.base);
  const list = new SelectList();
  const tests = new Map<unknown, Sql>();
  const parts: Part[] = [];
  for (const item of items) {
    const { measure } = item;
    const own = condition ? undefined : item.term.condition;
    if (own && !tests.has(own.id)) tests.set(own.id, await rows.last.meets(own));
    const { cells, value } = measure.sql
      ? same(sql`case when count(*) > 0 then ${rows.expression(measure.sql)} end`)
      : aggregate(database, item, await valuesOf(rows, item), tests.get(own?.id));
    parts.push({
      measure,
      cells: cells.map((cell) => list.add(cell)),
      value: needs.comparing ? list.add(value) : undefined,
    });
  }
  return {
    rows: [rows],
    parts,
    write: ([grouping]) => sql`${select(rows, grouping, list.toSql())}${grouped(grouping.by)}`,
  };
}

/** A value that lies on several of its paths counts once. */
async function distinctStatement(reading: Reading, measure: Measure, { base }: Needs): Promise<Statement> {
  const branches: { rows: Rows; values: Sql[] }[] = [];
  for (const term of measure.terms) {
    const rows = await Rows.along(reading, term.route, term.condition?.where, base);
    branches.push({ rows, values: await valuesOf(rows, { measure, term }) });
  }
  const alias = reading.alias();
  const values = branches[0].values.map((_, i) => named(alias, `fc_${i}`));
  const counted = aggregationOf(reading.em.getPlatform()).countDistinct(values, undefined);
  return {
    rows: branches.map(({ rows }) => rows),
    parts: [{ measure, cells: ['fc_0'], value: 'fc_0' }],
    write(groupings) {
      const each = branches.map(({ rows, values: own }, i) =>
        select(rows, groupings[i], joined(own.map((one, at) => sql`${one} as fc_${at}`))),
      );
      const by = groupings[0].by.map((_, i) => named(alias, groupName(i)));
      const from = sql`(${joined(each, ' union all ')}) as ${new Sql(alias)}`;
      return sql`select ${selecting(by, sql`${counted} as fc_0`)} from ${from}${grouped(by)}`;
    },
  };
}

export async function statementsFor(reading: Reading, measures: readonly Measure[], needs: Needs = {}) {
  const united = measures.filter(({ distinct, terms }) => distinct && terms.length > 1);
  const items = measures.flatMap((measure) =>
    united.includes(measure) ? [] : measure.terms.map((term) => ({ measure, term })),
  );
  const statements: Statement[] = [];
  for (const one of sharesOf(items, needs.whole)) statements.push(await sharedStatement(reading, one, needs));
  for (const measure of united) statements.push(await distinctStatement(reading, measure, needs));
  return statements;
}

/** Each of a measure's parts, with the place of its statement. */
export const partsOf = (statements: readonly Statement[], measure: Measure) =>
  statements.flatMap(({ parts }, at) =>
    parts.filter((part) => part.measure === measure).map((part) => ({ ...part, at })),
  );
