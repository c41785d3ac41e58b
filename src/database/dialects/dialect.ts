import type { Codec, ComparisonRules } from '../../base/column-types/codec.ts';
import type { Query, TableName } from '../../base/sql-types.ts';
import type { CatalogReader } from '../catalog/catalog-facts.ts';
import type { TableShape } from '../postgres/table-shape.ts';
import type { SqlSyntax } from '../sql/lexer.ts';

/** What the database's catalog says about one column. */
export interface ColumnDescription {
  /** The name of the column's type, in lower case. */
  readonly type: string;
  /** The labels of a native enum. */
  readonly labels?: readonly string[] | null | undefined;
  /** The collation, in the dialect's own terms. It may be absent if the column compares as its type does by default. */
  readonly collation?: string | null | undefined;
  /** Which patterns memory can match, where the type alone does not say: case-sensitive ones, or ASCII case too. */
  readonly patterns?: 'exact' | 'ascii-case' | null | undefined;
  /** Whether the database sets the column by itself at an update, as it does a generated one. */
  readonly computed?: boolean;
  /** Set on MySQL if an insert that leaves the column out gives it null or a new id. It takes 0 for a `serial` one. */
  readonly fallback?: 'null' | 'serial' | 'uuid' | undefined;
  /** The connection's settings make the database print this column's values inexactly. */
  readonly lossy?: boolean | null | undefined;
}

/** The settings that a connection has before the application changes any. */
export interface ConnectionDefaults {
  /** The values of some settings, each in all the spellings that mean the same. */
  readonly settings?: Readonly<Record<string, readonly string[]>>;
  /** Whether a transaction that names no isolation level is at repeatable read or above. */
  readonly repeatableReadByDefault: boolean;
}

/** What the database's catalog says about an entity's table, and about its sources: all tables that a load reads. */
export interface TableDescription extends ConnectionDefaults {
  readonly columns: ReadonlyMap<string, ColumnDescription>;
  /** The name of a source, or of a table below one, that has row-level security for at least some roles. */
  readonly secured?: string | null | undefined;
  /** The name of such a table whose policies apply to the current role. */
  readonly restricted?: string | null | undefined;
  /** The names of the sources that are views. */
  readonly views: readonly string[];
  /** Whether the table is so large that its rows are best read through a cursor. */
  readonly large?: boolean;
  /** Whether every source is known to be cheap to scan. A view or a partitioned table never is. */
  readonly small?: boolean;
  /** On PostgreSQL, the shape of each source. The description stays valid for as long as these do. */
  readonly shapes?: readonly TableShape[];
}

/** How memory compares the values of one column, and the conditions under which it may. */
export interface ColumnType {
  readonly codec: Codec;
  /** The type compares without case, as if by `lower()`. */
  readonly folds?: boolean;
  readonly rules?: ComparisonRules | undefined;
  /**
   * An SQL condition, in which `??` is the column. If any row meets it, the codec and the rules cannot be used. The
   * exception is the scale of a time, which always can.
   */
  readonly unless?: string;
  /** The database prints this float rounded, so the codec is right only for rows whose exact values were also read. */
  readonly rounded?: boolean;
  /** The codec is right only under the search path with which the column was described. */
  readonly bySearchPath?: boolean;
}

/** How one kind of database stores and compares values, and how its catalog is read. Each database has a file here. */
export interface Dialect {
  readonly syntax: SqlSyntax;
  readonly catalog: CatalogReader;
  /** Also reads the facts' `purity`. Absent if the catalog does not describe the built-in functions. */
  readonly purityCatalog?: CatalogReader;
  /** Whether NULL sorts after every value in ascending order. */
  readonly nullsLast: boolean;
  /**
   * Reads the columns of the `own` tables, and what matters about all `sources`. A dialect may return `last`, the
   * previous description of the same tables, if that is still valid.
   */
  describe(
    query: Query,
    own: readonly TableName[],
    sources: readonly TableName[],
    last?: TableDescription,
  ): Promise<TableDescription>;
  /**
   * Chooses a column's codec and rules. `runtimeType` is what MikroORM converts a value to before the cache sees it.
   */
  columnTypeOf(column: ColumnDescription, runtimeType: string): ColumnType;
  /** Whether `error` says that a value is not valid for its column's type. */
  isBadValue(error: unknown): boolean;
}
