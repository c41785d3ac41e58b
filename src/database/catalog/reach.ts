import { comparable } from '../../base/sql.ts';
import { type Access, DELETE, INSERT, type Setting, TRUNCATE, UNNAMED, UPDATE } from '../sql/access.ts';
import { isListed, RUN_SQL } from '../sql/functions.ts';
import type { Code, Facts, Reference, Relation } from './facts.ts';

/** The ways in which a change gets from one table to another that the catalog's facts do not list directly. */
export interface Links {
  /** The foreign keys that the entities map, by the table that they point at. */
  readonly mapped: ReadonlyMap<string, readonly Reference[]>;
  /** The tables whose counters' columns a write can change, by the table that is written. */
  counted(): ReadonlyMap<string, ReadonlySet<string>>;
  /** The views that read each table. */
  readers(table: string): Iterable<string>;
}

const EVERY_COLUMN: ReadonlySet<string> = new Set([UNNAMED]);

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
    this.#follow(access, { own: true });
    while (this.#code.length + this.#writes.length > 0) {
      const code = this.#code.pop();
      if (code) this.#followCode(code);
      else this.#write(this.#writes.pop() as Write);
    }
    for (const table of new Set([...this.sure, ...this.indirect])) this.#showsIn(table);
  }

  #run(code: Code): void {
    if (this.#seen.has(code)) return;
    this.#seen.add(code);
    this.#code.push(code());
  }

  #followCode(code: Access): void {
    for (const setting of code.settings) this.settings.push(setting);
    for (const column of code.assigned) this.assigned.add(column);
    for (const table of code.writes.keys()) this.indirect.add(table);
    this.#follow(code, { own: false });
  }

  /** `own` is for the SQL itself, as against the code that it runs. */
  #follow(access: Access, { own }: { own: boolean }): void {
    this.opaque ??= access.opaque;
    for (const name of access.calls) {
      this.#call(name);
      if (own) this.#noteCall(name);
    }
    for (const { name } of access.reads.values()) this.#read(name);
    for (const [table, ways] of access.writes) {
      this.restsOnCatalog = true;
      if (own && !this.#facts?.relations.has(table)) this.unknown.push(table);
      this.#writes.push({ table, ways, assigned: access.assigned, sure: own });
    }
  }

  #call(name: string): void {
    for (const code of this.#facts?.routines.get(name) ?? []) this.#run(code);
    if (RUN_SQL.has(name)) this.opaque ??= `${name}()`;
  }

  #noteCall(name: string): void {
    const isRoutine = this.#facts?.routines.has(name);
    if (!isRoutine && (isListed(name) || this.#facts?.builtins.has(name))) return;
    this.restsOnCatalog = true;
    if (!isRoutine) this.unknown.push(`${name}()`);
  }

  #read(name: string): void {
    const relation = this.#facts?.relations.get(comparable(name));
    for (const code of relation?.definitions ?? []) this.#run(code);
    for (const code of relation?.onRead ?? []) this.#run(code);
  }

  #passOn(write: Write): void {
    const key = `${write.ways} ${write.sure} ${write.table}\0${[...write.assigned]}`;
    if (this.#seen.has(key)) return;
    this.#seen.add(key);
    this.indirect.add(write.table);
    this.#writes.push(write);
  }

  #write(given: Write): void {
    const relation = this.#facts?.relations.get(given.table);
    const replaces = relation?.replaces && given.ways & (INSERT | UPDATE);
    const write = replaces ? { ...given, ways: given.ways | DELETE } : given;
    if (write.sure) this.sure.add(write.table);
    const triggers = relation?.onWrite.filter((trigger) => trigger.ways & write.ways) ?? [];
    for (const { code } of triggers) this.#run(code);
    if (relation) this.#passBelow(write, relation);
    for (const table of this.#links.counted().get(write.table) ?? []) {
      this.#passOn({ table, ways: UPDATE, assigned: new Set(), sure: false });
    }
    const references = [...(relation?.references ?? []), ...(this.#links.mapped.get(write.table) ?? [])];
    if (references.length > 0) this.#passToChildren(write, references, triggers);
  }

  /** To a table's partitions, and to the tables of a view. */
  #passBelow(write: Write, { partitions, definitions }: Relation): void {
    const { ways } = write;
    // An update can move a row from one partition to another.
    const inPartitions = ways & UPDATE ? ways | INSERT | DELETE : ways;
    for (const table of partitions) this.#passOn({ ...write, table, ways: inPartitions });
    for (const code of definitions) {
      this.#run(code);
      for (const { name } of code().reads.values()) {
        this.#passOn({ table: comparable(name), ways, assigned: EVERY_COLUMN, sure: false });
      }
    }
  }

  #passToChildren(
    { ways, assigned, sure }: Write,
    references: readonly Reference[],
    triggers: Relation['onWrite'],
  ): void {
    const updated = ways & UPDATE ? [assigned, this.#assignedBy(triggers)] : [];
    for (const { child, columns, referenced, onDelete, onUpdate } of references) {
      const rekeyed = onUpdate && updated.some((some) => overlap(some, referenced));
      const passed = (ways & TRUNCATE) | (ways & DELETE ? onDelete : 0) | (rekeyed ? UPDATE : 0);
      if (passed) this.#passOn({ table: child, ways: passed, assigned: new Set(columns), sure });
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
