import { getOrInsert } from '../../base/maps.ts';
import type { Query } from '../../base/sql-types.ts';
import { comparableName } from '../../base/sql-types.ts';
import { SqlAccess } from '../sql/sql-access.ts';

/**
 * Code that the database runs, such as a trigger or a view. Calling it parses the code and returns what that accesses.
 */
export type StoredCode = () => SqlAccess;

/** Parses code when it is first needed, as most of a database's code is never reached. */
export function lazyCode(read: () => SqlAccess): StoredCode {
  let access: SqlAccess | undefined;
  return () => {
    try {
      access ??= read();
    } catch {
      // The application's statement must still run, so the error is swallowed and the code counts as unknown.
      access = Object.assign(new SqlAccess(), { notUnderstood: 'a definition that could not be read' });
    }
    return access;
  };
}

/** A foreign key, as seen from the table that it references. `columns` are in the `child` table. */
export interface IncomingForeignKey {
  readonly child: string;
  readonly columns: readonly string[];
  readonly referenced: readonly string[];
  /** What a delete of the referenced row does to the child: `DELETE`, `UPDATE`, or 0 for nothing. */
  readonly onDelete: number;
  readonly onUpdate: boolean;
}

export interface WriteCode {
  readonly ways: number;
  readonly code: StoredCode;
  /** True for a trigger that runs before each row is stored, and can change it. */
  readonly rewrites?: boolean;
}

/** What the catalog says about a table or view. Relations of the same name in different schemas are merged into one. */
export class CatalogRelation {
  /** The triggers, rules, defaults, checks and policies, each with the kinds of write (as bits) that run it. */
  readonly onWrite: WriteCode[] = [];
  /** The query that defines the relation, if it is a view. */
  readonly definitions: StoredCode[] = [];
  /** The row-level security policies, which run when the relation is read. */
  readonly onRead: StoredCode[] = [];
  /** The foreign keys of other tables that reference this one. */
  readonly references: IncomingForeignKey[] = [];
  readonly partitions = new Set<string>();
  readonly parents = new Set<string>();
  /** The table has row-level security turned on. */
  restricted = false;
  /** The table's engine has no transactions, so a write is visible at once and survives a rollback. */
  immediate = false;
  /** The table has ON CONFLICT REPLACE, so an insert or an update can delete a row. */
  replaces = false;
}

/** What it takes, beside the other facts, to show that a select depends on its tables alone. */
export interface PurityFacts {
  /** The routines of which some overload is not declared immutable, or has a default that is computed. */
  readonly mutable: ReadonlySet<string>;
  /** Each aggregate that is not built in, with each function that computes it. */
  readonly aggregates: readonly (readonly [name: string, step: string])[];
  /** Each operator or cast that is not built in, with its function. */
  readonly operators: readonly (readonly [symbol: string, routine: string])[];
  /** The types whose text always means the same value. */
  readonly plainTypes: ReadonlySet<string>;
  /** The tables in `public` that their bare names do not lead to. */
  readonly hidden: ReadonlySet<string>;
}

/** The database's tables, views and functions, by `comparableName` and without their schemas. */
export class CatalogFacts {
  readonly relations = new Map<string, CatalogRelation>();
  readonly routines = new Map<string, StoredCode[]>();
  /** The built-in functions, each with whether it is deterministic: whether its arguments alone decide its result. */
  readonly builtins = new Map<string, boolean>();
  /** Set only by a dialect's `purityCatalog`. */
  purity: PurityFacts | undefined = undefined;

  relation(name: string): CatalogRelation {
    return getOrInsert(this.relations, comparableName(name), () => new CatalogRelation());
  }

  addRoutine(name: string, code: StoredCode): void {
    getOrInsert(this.routines, comparableName(name), () => []).push(code);
  }

  addReference(parent: string, { child, columns, referenced, ...actions }: IncomingForeignKey): void {
    this.relation(parent).references.push({
      child: comparableName(child),
      columns: columns.map(comparableName),
      referenced: referenced.map(comparableName),
      ...actions,
    });
  }
}

/** Reads the catalog of one kind of database. It must take no lock on any table. */
export interface CatalogReader {
  /** An SQL expression that gives the stamp at less cost than `read`. */
  readonly stampSql?: string;
  /** Set if `read` covers only the connection's own schema and the `schemas` that it is given. */
  readonly bySchema?: boolean;
  /** Reads the catalog. `stamp` is a digest of it: while the stamp stays the same, the facts need not be rebuilt. */
  read(query: Query, schemas: readonly string[]): Promise<{ stamp: string; facts(): CatalogFacts }>;
}
