import type { Codec, ComparisonRules } from '../../base/column-types/codec.ts';
import type { Query, TableName } from '../../base/sql-types.ts';
import type { CatalogReader } from '../catalog/catalog-facts.ts';
import type { TableShape } from '../postgres/table-shape.ts';
import type { SqlSyntax } from '../sql/lexer.ts';

export interface ColumnDescription {
  /** In lower case. */
  readonly type: string;
  /** The labels of a native enum. */
  readonly labels?: readonly string[] | null | undefined;
  /** In the dialect's own terms; absent if the column compares as its type does by default. */
  readonly collation?: string | null | undefined;
  /** How the database matches a pattern against it, where that rests on more than its type. */
  readonly patterns?: 'exact' | 'ascii-case' | null | undefined;
  /** The connection's settings have its values printed in a way that loses something. */
  readonly lossy?: boolean | null | undefined;
}

/** A connection as it is by default. */
export interface ConnectionDefaults {
  /** For some settings, the ways to spell the value that the connection has. */
  readonly settings?: Readonly<Record<string, readonly string[]>>;
  /** Whether a transaction that names no level is at repeatable read or above. */
  readonly repeatableReadByDefault: boolean;
}

/** What the database's catalog says about a table. */
export interface TableDescription extends ConnectionDefaults {
  readonly columns: ReadonlyMap<string, ColumnDescription>;
  /** A table among the sources, or below them, that has row-level security, for some roles at least. */
  readonly secured?: string | null | undefined;
  /** One whose policies apply to the role that asked. */
  readonly restricted?: string | null | undefined;
  /** The names of the sources that are views. */
  readonly views: readonly string[];
  /** Whether the rows are best read through a cursor. */
  readonly large?: boolean;
  /** Whether every source is known to be cheap to scan. A view or a partitioned table is not. */
  readonly small?: boolean;
  /** On PostgreSQL, one per source. The rest holds for as long as these do. */
  readonly shapes?: readonly TableShape[];
}

export interface ColumnType {
  readonly codec: Codec;
  /** The type ignores case, by way of `lower()`. */
  readonly folds?: boolean;
  readonly rules?: ComparisonRules | undefined;
  /** It holds only if no row meets this condition, in which `??` is the column. A time's scale always does. */
  readonly unless?: string;
  /** It is a float that is printed rounded, so it holds only for rows whose stored values were read. */
  readonly rounded?: boolean;
  /** It holds only on the connection's own search path. */
  readonly bySearchPath?: boolean;
}

/** How one database stores and compares values. */
export interface Dialect {
  readonly syntax: SqlSyntax;
  readonly catalog: CatalogReader;
  /** Whether NULL sorts after every value in ascending order. */
  readonly nullsLast: boolean;
  /** Returns `last`, the description of the same tables, if it still holds. */
  describe(
    query: Query,
    own: readonly TableName[],
    sources: readonly TableName[],
    last?: TableDescription,
  ): Promise<TableDescription>;
  /** `runtimeType` is what MikroORM turns the value into before the cache sees it. */
  columnTypeOf(column: ColumnDescription, runtimeType: string): ColumnType;
  /** Whether `error` says that a value is not of its column's type. */
  isBadValue(error: unknown): boolean;
}
