import type { Query } from '../../base/sql-types.ts';
import { comparableName } from '../../base/sql-types.ts';
import { SqlAccess } from '../sql/sql-access.ts';

/** Code that the database runs. Bodies are read when first reached, as most never are. */
export type StoredCode = () => SqlAccess;

export function lazyCode(read: () => SqlAccess): StoredCode {
  let access: SqlAccess | undefined;
  return () => {
    try {
      access ??= read();
    } catch {
      // The statement that led here must run all the same.
      access = Object.assign(new SqlAccess(), { notUnderstood: 'a definition that could not be read' });
    }
    return access;
  };
}

/** A foreign key, as the table that it points at sees it. */
export interface IncomingForeignKey {
  readonly child: string;
  readonly columns: readonly string[];
  readonly referenced: readonly string[];
  /** How the child is written when a row is deleted; 0 if it is not. */
  readonly onDelete: number;
  readonly onUpdate: boolean;
}

/** All the tables and views of one name, in whatever schema. */
export class CatalogRelation {
  /** Triggers, rules, defaults, checks and policies, each with the ways of writing that run it. */
  readonly onWrite: { readonly ways: number; readonly code: StoredCode }[] = [];
  /** A view's definition. */
  readonly definitions: StoredCode[] = [];
  /** Policies, which run when it is read. */
  readonly onRead: StoredCode[] = [];
  readonly references: IncomingForeignKey[] = [];
  readonly partitions = new Set<string>();
  readonly parents = new Set<string>();
  restricted = false;
  /** Its engine has no transactions, so a write shows at once and outlasts a rollback. */
  immediate = false;
  /** A conflict deletes the row that is in the way. */
  replaces = false;
}

/** What the catalog says that a name in SQL can lead to. Names are comparable ones, without their schema. */
export class CatalogFacts {
  readonly relations = new Map<string, CatalogRelation>();
  readonly routines = new Map<string, StoredCode[]>();
  /** The database's own functions, each with whether its arguments alone decide its result. */
  readonly builtins = new Map<string, boolean>();

  relation(name: string): CatalogRelation {
    const key = comparableName(name);
    const relation = this.relations.get(key) ?? new CatalogRelation();
    this.relations.set(key, relation);
    return relation;
  }

  addRoutine(name: string, code: StoredCode): void {
    const key = comparableName(name);
    this.routines.set(key, [...(this.routines.get(key) ?? []), code]);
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

/** How one database's catalog is read. None of it takes a lock on a table. */
export interface CatalogReader {
  /** An expression that gives the `stamp` more cheaply than `read` does. */
  readonly stampSql?: string;
  /** It reads only the connection's own schema, and those that it is given. */
  readonly bySchema?: boolean;
  /** Equal stamps mean equal facts. */
  read(query: Query, schemas: readonly string[]): Promise<{ stamp: string; facts(): CatalogFacts }>;
}
