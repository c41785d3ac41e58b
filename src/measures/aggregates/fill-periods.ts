// Adds rows to the result of `calculate` for the periods that have no data, where `from` or `to` asks for that. The
// criteria apply to those rows too, so they cannot be clauses of the query. The database still makes every comparison
// of a value or another group: it selects the outcome of each test and the rank under each order, for each group and
// for one row with no data. An added row takes its own from those.
import { type SqlFragment, sql } from '../../base/sql-fragment.ts';
import type { RowData } from '../../base/sql-types.ts';
import { ComparableMeasure, type Comparison, type Condition } from '../comparison.ts';
import { type Calculation, type CalculationSql, isEmptyRow } from './calculation-sql.ts';
import type { OrderTerm, ResultField } from './group-criteria.ts';
import type { PeriodBuckets } from './period-buckets.ts';

/** SQL's unknown, between false (0) and true (1). `and` is then the least of its parts, and `or` the greatest. */
const UNKNOWN = 0.5;

type RowReader = (row: RowData) => number;

/** Fills the gaps in one query's rows, and then applies the criteria. The constructor adds the columns that it needs. */
export class GapFiller {
  readonly #calculation: Calculation;
  readonly #query: CalculationSql;
  /** The groups whose gaps are filled, each with the name of the column that has its number. */
  readonly #filled = new Map<ResultField, { readonly period: PeriodBuckets; readonly name: string }>();
  /** The columns that depend on a row's values, rather than on its groups. */
  readonly #valueNames: string[];
  readonly #truth: RowReader | undefined;
  readonly #ranks: readonly RowReader[];

  constructor(calculation: Calculation, query: CalculationSql) {
    const { having, order } = calculation.criteria;
    this.#calculation = calculation;
    this.#query = query;
    for (const group of calculation.groups) {
      if (group.period?.fillsGaps) this.#filled.set(group, { period: group.period, name: query.namesOf(group)[0] });
    }
    this.#valueNames = query.cellNames.flat();
    this.#truth = having && this.#truthOf(having);
    this.#ranks = order.map((term) => this.#rankOf(term));
  }

  pageOf(selected: readonly RowData[]): RowData[] {
    const rows = selected.filter((row) => !isEmptyRow(row));
    const { limit = Infinity, offset = 0 } = this.#calculation.criteria.page;
    return [...rows, ...this.#missingRows(rows, selected.find(isEmptyRow))]
      .filter((row) => !this.#truth || this.#truth(row) === 1)
      .map((row) => ({ row, ranks: this.#ranks.map((rank) => rank(row)) }))
      .sort((a, b) => compareRanks(a.ranks, b.ranks))
      .slice(offset, offset + limit)
      .map(({ row }) => row);
  }

  /**
   * Every period gets a row, for each combination of the other groups that has any rows. If there are no other groups,
   * that is done even for an empty result.
   */
  #missingRows(rows: readonly RowData[], empty: RowData | undefined): RowData[] {
    const { groups } = this.#calculation;
    // The order ends with the groups, whose ranks tell rows apart as the database does.
    const ranks = this.#ranks.slice(-groups.length);
    const others = ranks.filter((_, i) => !this.#filled.has(groups[i]));
    const idOf = (row: RowData, by: readonly RowReader[]) => by.map((rank) => rank(row)).join();
    const samples = others.length > 0 ? [...new Map(rows.map((row) => [idOf(row, others), row])).values()] : [{}];
    const values = Object.fromEntries(this.#valueNames.map((name) => [name, empty?.[name] ?? null]));
    let all: RowData[] = samples.map((row) => ({ ...row, ...values }));
    for (const { period, name } of this.#filled.values()) {
      const found = new Set(rows.flatMap((row) => (row[name] === null ? [] : Number(row[name]))));
      const numbers = period.numbersToShow(found);
      all = all.flatMap((row) => numbers.map((number) => ({ ...row, [name]: number })));
    }
    const present = new Set(rows.map((row) => idOf(row, ranks)));
    return all.filter((row) => !present.has(idOf(row, ranks)));
  }

  #select(field: ResultField, column: SqlFragment): RowReader {
    const name = this.#query.list.add(column);
    if (field instanceof ComparableMeasure) this.#valueNames.push(name);
    return (row) => Number(row[name] ?? UNKNOWN);
  }

  #rankOf(term: OrderTerm): RowReader {
    const { field, descending, nullsFirst = descending } = term;
    const filled = this.#filled.get(field);
    if (!filled) return this.#select(field, sql`dense_rank() over (order by ${this.#query.orderSql(term)})`);
    const { period, name } = filled;
    // Only PostgreSQL's infinite times give a null here, and that database sorts nulls as the greatest.
    const nullRank = nullsFirst ? -Infinity : Infinity;
    return (row) => (row[name] === null ? nullRank : period.rankOf(Number(row[name])) * (descending ? -1 : 1));
  }

  #truthOf(condition: Condition<ResultField>): RowReader {
    if ('target' in condition) {
      const filled = this.#filled.get(condition.target);
      if (filled) return periodTruth(condition, filled.period, filled.name);
      return this.#select(condition.target, this.#query.conditionSql(condition));
    }
    const parts = condition.parts.map((part) => this.#truthOf(part));
    if (condition.logic === '$not') return (row) => 1 - parts[0](row);
    const [combine, start] = condition.logic === '$or' ? [Math.max, 0] : [Math.min, 1];
    return (row) => parts.reduce((truth, part) => combine(truth, part(row)), start);
  }
}

/** Tests a period's number as SQL would, since the database never sees the added ones. */
function periodTruth({ signs, operands }: Comparison<ResultField>, period: PeriodBuckets, name: string): RowReader {
  if (operands.length === 0) return (row) => Number(row[name] === null);
  const numbers = operands.flatMap((operand) => period.numberFor(operand) ?? []);
  const otherwise = operands.includes(null) ? UNKNOWN : 0;
  return (row) => {
    if (row[name] === null) return UNKNOWN;
    return numbers.some((number) => signs.includes(Math.sign(Number(row[name]) - number))) ? 1 : otherwise;
  };
}

function compareRanks(a: readonly number[], b: readonly number[]): number {
  const at = a.findIndex((rank, i) => rank !== b[i]);
  return at === -1 ? 0 : a[at] - b[at];
}
