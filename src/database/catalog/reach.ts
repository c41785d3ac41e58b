import { comparable } from '../../base/sql.ts';
import { type Access, DELETE, INSERT, type Setting, TRUNCATE, UNNAMED, UPDATE } from '../sql/access.ts';
import { isListed, RUN_SQL } from '../sql/functions.ts';
import type { Code, Facts, Reference } from './facts.ts';

/** The ways in which a change gets from one table to another that the catalog's facts do not list directly. */
export interface Links {
  /** The foreign keys that the entities map, by the table that they point at. */
  readonly mapped: ReadonlyMap<string, readonly Reference[]>;
  /** The views that read each table. */
  readers(table: string): Iterable<string>;
}

const EVERY_COLUMN: ReadonlySet<string> = new Set([UNNAMED]);
const NO_COLUMNS: ReadonlySet<string> = new Set();

const overlap = (assigned: ReadonlySet<string>, columns: readonly string[]) =>
  assigned.has(UNNAMED) || columns.some((column) => column === UNNAMED || assigned.has(column));

interface Write {
  readonly table: string;
  readonly ways: number;
  readonly assigned: ReadonlySet<string>;
  /** By the statement itself or a foreign key, and not by code that may or may not get there. */
  readonly sure: boolean;
}

/** All that some SQL can do, by way of functions, triggers, rules, views, partitions and foreign keys. */
export class Reach {
  /** The tables that it names as written, or that a foreign key passes that on to. */
  readonly sure = new Set<string>();
  /** The tables and views that are reached by some way other than being named. */
  readonly indirect = new Set<string>();
  /** The columns that the code on the way assigns. */
  readonly assigned = new Set<string>();
  /** What the functions on the way set. */
  readonly settings: Setting[] = [];
  /** The first thing on the way that is not understood, and so may write any table. */
  opaque: string | undefined = undefined;
  /** The names that it writes or calls and the catalog lacks. */
  readonly unknown: string[] = [];
  /** False if no change to the catalog, short of a new view or a namesake of a built-in function, could add to this. */
  restsOnCatalog = false;
  readonly #facts: Facts | undefined;
  readonly #links: Links;
  readonly #seen = new Set<unknown>();
  /** Lists and not recursion, as the catalog decides how long a chain is. */
  readonly #code: Access[] = [];
  readonly #writes: Write[] = [];

  constructor(access: Access, facts: Facts | undefined, links: Links) {
    this.#facts = facts;
    this.#links = links;
    this.#follow(access, true);
    for (;;) {
      const code = this.#code.pop();
      const write = code ? undefined : this.#writes.pop();
      if (code) this.#follow(code, false);
      else if (write) this.#write(write);
      else break;
    }
    for (const table of new Set([...this.sure, ...this.indirect])) this.#showsIn(table);
  }

  #run(code: Code): void {
    if (this.#seen.has(code)) return;
    this.#seen.add(code);
    this.#code.push(code());
  }

  #follow(access: Access, own: boolean): void {
    const facts = this.#facts;
    this.opaque ??= access.opaque;
    if (!own) {
      for (const setting of access.settings) this.settings.push(setting);
      for (const column of access.assigned) this.assigned.add(column);
    }
    for (const name of access.calls) {
      const routines = facts?.routines.get(name);
      for (const code of routines ?? []) this.#run(code);
      if (RUN_SQL.has(name)) this.opaque ??= `${name}()`;
      if (!own || (!routines && (isListed(name) || facts?.builtins.has(name)))) continue;
      this.restsOnCatalog = true;
      if (!routines) this.unknown.push(`${name}()`);
    }
    for (const { name } of access.reads.values()) {
      const relation = facts?.relations.get(comparable(name));
      for (const code of relation?.definitions ?? []) this.#run(code);
      for (const code of relation?.onRead ?? []) this.#run(code);
    }
    for (const [table, ways] of access.writes) {
      this.restsOnCatalog = true;
      if (own && !facts?.relations.has(table)) this.unknown.push(table);
      if (!own) this.indirect.add(table);
      this.#writes.push({ table, ways, assigned: access.assigned, sure: own });
    }
  }

  #passOn(table: string, ways: number, assigned: ReadonlySet<string>, sure: boolean): void {
    const key = `${ways} ${sure} ${table}\0${[...assigned]}`;
    if (this.#seen.has(key)) return;
    this.#seen.add(key);
    this.indirect.add(table);
    this.#writes.push({ table, ways, assigned, sure });
  }

  #write({ table, assigned, sure, ...write }: Write): void {
    const relation = this.#facts?.relations.get(table);
    const ways = relation?.replaces && write.ways & (INSERT | UPDATE) ? write.ways | DELETE : write.ways;
    if (sure) this.sure.add(table);
    const triggers = relation?.onWrite.filter((trigger) => trigger.ways & ways) ?? [];
    for (const { code } of triggers) this.#run(code);

    // An update can move a row from one partition to another.
    const below = ways & UPDATE ? ways | INSERT | DELETE : ways;
    for (const partition of relation?.partitions ?? []) this.#passOn(partition, below, assigned, sure);
    for (const code of relation?.definitions ?? []) {
      this.#run(code);
      for (const { name } of code().reads.values()) this.#passOn(comparable(name), ways, EVERY_COLUMN, false);
    }

    const references = [...(relation?.references ?? []), ...(this.#links.mapped.get(table) ?? [])];
    const byTriggers = references.length > 0 && ways & UPDATE ? this.#assignedBy(triggers) : NO_COLUMNS;
    for (const { child, columns, referenced, onDelete, onUpdate } of references) {
      const rekeyed = onUpdate && ways & UPDATE && (overlap(assigned, referenced) || overlap(byTriggers, referenced));
      const passed = (ways & TRUNCATE) | (ways & DELETE ? onDelete : 0) | (rekeyed ? UPDATE : 0);
      if (passed) this.#passOn(child, passed, new Set(columns), sure);
    }
  }

  /** A trigger can change a key that the statement leaves alone. */
  #assignedBy(triggers: readonly { readonly code: Code }[]): ReadonlySet<string> {
    const bodies = triggers.flatMap(({ code }) => [
      code,
      ...[...code().calls].flatMap((name) => this.#facts?.routines.get(name) ?? []),
    ]);
    return new Set(bodies.flatMap((code) => [...code().assigned]));
  }

  /** A change to a table is also one to the views over it, and to the table that it is a partition of. */
  #showsIn(changed: string): void {
    const above = new Set([changed]);
    for (const table of above) {
      const parents = this.#facts?.relations.get(table)?.parents ?? [];
      for (const reader of [...parents, ...this.#links.readers(table)]) {
        above.add(reader);
        this.indirect.add(reader);
      }
    }
  }
}
