import { comparableName } from '../../base/sql-types.ts';
import { DYNAMIC_SQL_FUNCTIONS, isKnownBuiltin } from '../sql/builtin-functions.ts';
import { DELETE, INSERT, type SettingChange, type SqlAccess, TRUNCATE, UNNAMED, UPDATE } from '../sql/sql-access.ts';
import type { CatalogFacts, CatalogRelation, IncomingForeignKey, StoredCode } from './catalog-facts.ts';

/** The ways in which a write spreads between tables, beyond those that `CatalogFacts` lists directly. */
export interface TableLinks {
  /** The foreign keys that the entities map, by the table that they reference. */
  readonly mapped: ReadonlyMap<string, readonly IncomingForeignKey[]>;
  /** For each table, the tables whose counter columns can change when it is written. */
  counted(): ReadonlyMap<string, ReadonlySet<string>>;
  /** Lists the views that read a table. */
  readers(table: string): Iterable<string>;
}

const EVERY_COLUMN: ReadonlySet<string> = new Set([UNNAMED]);

const assignsAny = (assigned: ReadonlySet<string>, columns: readonly string[]) =>
  assigned.has(UNNAMED) || columns.some((column) => column === UNNAMED || assigned.has(column));

interface TableWrite {
  readonly table: string;
  readonly ways: number;
  readonly assigned: ReadonlySet<string>;
  /** The statement or a foreign key makes this write, rather than code that may or may not get that far. */
  readonly sure: boolean;
}

/**
 * Works out every table that some SQL can change, by following functions, triggers, rules, views, partitions and
 * foreign keys. The constructor does the work, and the public fields hold the result.
 */
export class WriteReach {
  /** The tables that the SQL itself writes, and those to which a foreign key or a partition passes such a write. */
  readonly written = new Set<string>();
  /** The tables and views that can change through anything other than being named in the SQL. */
  readonly indirectlyWritten = new Set<string>();
  /** The columns that the functions and triggers on the way assign. */
  readonly assigned = new Set<string>();
  /** The columns in which triggers may store another value than the SQL gives, in the tables that it surely writes. */
  readonly rewritten = new Set<string>();
  /** The settings that the functions on the way change. */
  readonly settings: SettingChange[] = [];
  /** Names the first thing on the way that could not be analysed, and so may write any table. */
  notUnderstood: string | undefined = undefined;
  /** The tables that the SQL writes, and the functions that it calls, which the catalog lacks. */
  readonly unknownNames: string[] = [];
  /**
   * Whether a newer catalog could add to the result. New views, and namesakes of built-in functions, are disregarded.
   */
  dependsOnCatalog = false;
  readonly #facts: CatalogFacts | undefined;
  readonly #links: TableLinks;
  readonly #seen = new Set<unknown>();
  /** The code and the writes that are still to be followed. A long chain in the catalog would overflow a recursion. */
  readonly #pendingCode: SqlAccess[] = [];
  readonly #pendingWrites: TableWrite[] = [];

  constructor(access: SqlAccess, facts: CatalogFacts | undefined, links: TableLinks) {
    this.#facts = facts;
    this.#links = links;
    this.#follow(access, { own: true });
    while (this.#pendingCode.length + this.#pendingWrites.length > 0) {
      const code = this.#pendingCode.pop();
      if (code) this.#followCode(code);
      else this.#followWrite(this.#pendingWrites.pop() as TableWrite);
    }
    for (const table of new Set([...this.written, ...this.indirectlyWritten])) this.#addReadersOf(table);
  }

  #queueCode(code: StoredCode): void {
    if (this.#seen.has(code)) return;
    this.#seen.add(code);
    this.#pendingCode.push(code());
  }

  #followCode(code: SqlAccess): void {
    for (const setting of code.settings) this.settings.push(setting);
    for (const column of code.assigned) this.assigned.add(column);
    for (const table of code.writes.keys()) this.indirectlyWritten.add(table);
    this.#follow(code, { own: false });
  }

  /** `own` is true for the SQL itself, and false for the stored code that it runs. */
  #follow(access: SqlAccess, { own }: { own: boolean }): void {
    this.notUnderstood ??= access.notUnderstood;
    for (const name of access.calls) {
      this.#followCall(name);
      if (own) this.#noteCall(name);
    }
    for (const { name } of access.reads.values()) this.#followRead(name);
    for (const [table, ways] of access.writes) {
      this.dependsOnCatalog = true;
      if (own && !this.#facts?.relations.has(table)) this.unknownNames.push(table);
      this.#pendingWrites.push({ table, ways, assigned: access.assigned, sure: own });
    }
  }

  #followCall(name: string): void {
    for (const code of this.#facts?.routines.get(name) ?? []) this.#queueCode(code);
    if (DYNAMIC_SQL_FUNCTIONS.has(name)) this.notUnderstood ??= `${name}()`;
  }

  #noteCall(name: string): void {
    const isRoutine = this.#facts?.routines.has(name);
    if (!isRoutine && (isKnownBuiltin(name) || this.#facts?.builtins.has(name))) return;
    this.dependsOnCatalog = true;
    if (!isRoutine) this.unknownNames.push(`${name}()`);
  }

  #followRead(name: string): void {
    const relation = this.#facts?.relations.get(comparableName(name));
    for (const code of relation?.definitions ?? []) this.#queueCode(code);
    for (const code of relation?.onRead ?? []) this.#queueCode(code);
  }

  #queueWrite(write: TableWrite): void {
    const key = `${write.ways} ${write.sure} ${write.table}\0${[...write.assigned]}`;
    if (this.#seen.has(key)) return;
    this.#seen.add(key);
    this.indirectlyWritten.add(write.table);
    this.#pendingWrites.push(write);
  }

  #followWrite(given: TableWrite): void {
    const relation = this.#facts?.relations.get(given.table);
    const replaces = relation?.replaces && given.ways & (INSERT | UPDATE);
    const write = replaces ? { ...given, ways: given.ways | DELETE } : given;
    if (write.sure) this.written.add(write.table);
    if (replaces) this.indirectlyWritten.add(write.table);
    const triggers = relation?.onWrite.filter((trigger) => trigger.ways & write.ways) ?? [];
    for (const { code } of triggers) this.#queueCode(code);
    const rewriters = triggers.filter(({ rewrites }) => write.sure && rewrites);
    for (const column of this.#columnsOf(rewriters, 'rewritten')) this.rewritten.add(column);
    if (relation) this.#passBelow(write, relation);
    for (const table of this.#links.counted().get(write.table) ?? []) {
      this.#queueWrite({ table, ways: UPDATE, assigned: new Set(), sure: false });
    }
    const references = [...(relation?.references ?? []), ...(this.#links.mapped.get(write.table) ?? [])];
    if (references.length > 0) this.#passToChildren(write, references, triggers);
  }

  /** Passes a write on to a table's partitions, or to the tables of a view. */
  #passBelow(write: TableWrite, { partitions, definitions }: CatalogRelation): void {
    const { ways } = write;
    // An update can move a row from one partition to another.
    const inPartitions = ways & UPDATE ? ways | INSERT | DELETE : ways;
    for (const table of partitions) this.#queueWrite({ ...write, table, ways: inPartitions });
    for (const code of definitions) {
      this.#queueCode(code);
      for (const { name } of code().reads.values()) {
        this.#queueWrite({ table: comparableName(name), ways, assigned: EVERY_COLUMN, sure: false });
      }
    }
  }

  #passToChildren(
    { ways, assigned, sure }: TableWrite,
    references: readonly IncomingForeignKey[],
    triggers: CatalogRelation['onWrite'],
  ): void {
    // A trigger can change a key that the statement itself leaves alone.
    const updated = ways & UPDATE ? [assigned, this.#columnsOf(triggers, 'assigned')] : [];
    for (const { child, columns, referenced, onDelete, onUpdate } of references) {
      const rekeyed = onUpdate && updated.some((some) => assignsAny(some, referenced));
      const passed = (ways & TRUNCATE) | (ways & DELETE ? onDelete : 0) | (rekeyed ? UPDATE : 0);
      if (passed) this.#queueWrite({ table: child, ways: passed, assigned: new Set(columns), sure });
    }
  }

  #columnsOf(triggers: CatalogRelation['onWrite'], list: 'assigned' | 'rewritten'): ReadonlySet<string> {
    const bodies = triggers.flatMap(({ code }) => [
      code,
      ...[...code().calls].flatMap((name) => this.#facts?.routines.get(name) ?? []),
    ]);
    return new Set(bodies.flatMap((code) => [...code()[list]]));
  }

  /** Adds the views over a changed table, and the tables that it is a partition of, as the change shows there too. */
  #addReadersOf(changed: string): void {
    const above = new Set([changed]);
    for (const table of above) {
      const parents = this.#facts?.relations.get(table)?.parents ?? [];
      for (const reader of [...parents, ...this.#links.readers(table)]) {
        above.add(reader);
        this.indirectlyWritten.add(reader);
      }
    }
  }
}
