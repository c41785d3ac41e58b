// Says what decides whether a key finds a row, so that rows mode knows which updates can add a row to a key's result.
import { type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import { getOrInsert } from '../base/maps.ts';
import { comparableName } from '../base/sql-types.ts';
import { isPlainObject } from '../base/structural-key.ts';
import type { ColumnDescription } from '../database/dialects/dialect.ts';
import { UNNAMED } from '../database/sql/sql-access.ts';
import { callsRoutine } from '../database/sql/user-expression.ts';
import { holdsItsColumn } from '../mikro-orm/mappings.ts';
import {
  forEachJoin,
  isToOne,
  propertyOf,
  relationTargetsOf,
  storageEntitiesOf,
  tableNamesOf,
} from '../mikro-orm/metadata.ts';
import { rawExpressionsIn } from '../mikro-orm/user-expressions.ts';
import { hasColumns } from './column-codecs.ts';
import { filtersCanHide } from './context/filters.ts';
import type { DeclaredTable } from './declared-table.ts';
import type { KeySpec } from './key-spec.ts';
import type { RowSelection } from './row-fetcher.ts';

/** Whether a write to one row can change how another is read, as where a row shows its parent's name. */
export function rowsDependOnEachOther({ meta, loadSpec }: DeclaredTable, { filters }: RowSelection): boolean {
  const [own] = tableNamesOf(meta);
  const leadsBack = (prop: EntityProperty) => relationTargetsOf(prop).some((one) => tableNamesOf(one).includes(own));
  // The load spec knows only the declared filters, and only their fixed conditions.
  let joinsItself = loadSpec.sources.some(({ relations }) =>
    relations.some((prop) => isToOne(prop) && leadsBack(prop) && filtersCanHide(filters, prop.targetMeta)),
  );
  for (const { filter, where } of filters.clauses) {
    forEachJoin(filter.meta, where, (prop) => {
      joinsItself ||= leadsBack(prop);
    });
  }
  const { expressions, rereadsOwnTable } = loadSpec;
  return joinsItself || rereadsOwnTable || expressions.some(callsRoutine) || storageEntitiesOf(meta).length > 1;
}

/** Columns by their `comparableName`. `UNNAMED` stands for a value that any column can change, such as a formula's. */
interface KeyDependencies {
  /** The columns of the key itself. */
  readonly ofKey: readonly string[];
  /** Those, and the columns of every condition that a row must meet. */
  readonly deciding: ReadonlySet<string>;
}

/** Finds the columns that decide which rows of one selection a key finds. */
export class RowDependencies {
  readonly #table: DeclaredTable;
  readonly #columns: ReadonlyMap<string, ColumnDescription>;
  readonly #ofSelection: readonly string[];
  readonly #bySpec = new Map<KeySpec, KeyDependencies>();

  constructor(table: DeclaredTable, selection: RowSelection, columns: ReadonlyMap<string, ColumnDescription>) {
    const { meta, options } = table;
    const { clauses } = selection.filters;
    const scope = selection.scoped ? options : {};
    this.#table = table;
    this.#columns = columns;
    // A row can be lost in a join, which a filter on another entity or an order makes.
    const joined = clauses.some(({ filter }) => filter.meta.class !== meta.class) ? meta.relations.filter(isToOne) : [];
    forEachJoin(meta, [scope.orderBy, meta.orderBy], (prop) => joined.push(prop));
    const own = clauses.filter(({ filter }) => filter.meta.class === meta.class).map(({ where }) => where);
    const { discriminatorColumn } = meta.root;
    this.#ofSelection = [
      ...joined.flatMap((prop) => this.#columnsOf(prop)),
      ...(discriminatorColumn ? this.#columnsOf(propertyOf(meta.root, discriminatorColumn)) : []),
      ...this.#columnsIn([scope.where ?? {}, ...own]),
    ];
  }

  of(spec: KeySpec): KeyDependencies {
    return getOrInsert(this.#bySpec, spec, () => {
      const ofKey = spec.names.flatMap((name) => this.#columnsOf(propertyOf(this.#table.meta, name)));
      return { ofKey, deciding: new Set([...ofKey, ...this.#ofSelection, ...this.#columnsIn(spec.where ?? {})]) };
    });
  }

  #columnsIn(condition: unknown): string[] {
    const { meta, database } = this.#table;
    if (Array.isArray(condition)) return condition.flatMap((item) => this.#columnsIn(item));
    if (!isPlainObject(condition) || rawExpressionsIn(meta, condition, '', database.dialect.syntax).length > 0)
      return [UNNAMED];
    return Reflect.ownKeys(condition).flatMap((name) => {
      if (name === '$and' || name === '$or' || name === '$not') return this.#columnsIn(condition[name]);
      return this.#columnsOf(typeof name === 'string' ? propertyOf(meta, name) : undefined);
    });
  }

  #columnsOf(prop: EntityProperty | undefined): string[] {
    if (!prop || !hasColumns(prop) || !holdsItsColumn(prop, this.#table.meta)) return [UNNAMED];
    const isDerived = prop.formula || prop.kind === ReferenceKind.EMBEDDED || (prop.embedded && prop.object);
    const isSetByName = (name: string) => this.#columns.get(name)?.computed === false;
    return !isDerived && prop.fieldNames.every(isSetByName) ? prop.fieldNames.map(comparableName) : [UNNAMED];
  }
}
