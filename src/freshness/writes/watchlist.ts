import { comparable } from '../../base/sql.ts';
import type { Catalog } from '../../database/catalog/catalog.ts';
import type { Facts } from '../../database/catalog/facts.ts';
import { type Links, Reach } from '../../database/catalog/reach.ts';
import { Access, DELETE, INSERT, type Setting, UNNAMED, UPDATE } from '../../database/sql/access.ts';
import { isPlainSelect, plainWriteOf } from '../../database/sql/plain.ts';

/** What some SQL does to the watched tables, which are given by their lower-case names. */
export interface Verdict {
  /** The tables that it writes. */
  readonly sure: readonly string[];
  /** The tables that a trigger, a function, a view or a foreign key may carry it to. */
  readonly indirect: readonly string[];
  /** The columns that triggers assign. */
  readonly assigned: ReadonlySet<string>;
  readonly settings: readonly Setting[];
  /** What is not understood, and so may write every table. */
  readonly suspect: string | undefined;
  /** It has a write to a table that knows no transactions. */
  readonly immediate: boolean;
  /** Set if the catalog must be asked before this can be trusted: the names to look for there. */
  readonly sought: readonly string[] | undefined;
}

/** The tables whose writes expire something, and the judge of what SQL does to them. */
export class Watchlist {
  /** False until the ORM has discovered its entities. No statement is followed before that. */
  started = false;
  /** In lower case. */
  readonly names = new Set<string>();
  readonly #byComparable = new Map<string, string[]>();
  /** What follows from one version of the catalog's facts, and of the counters' definitions. */
  #known:
    | { facts: Facts | undefined; counted: unknown; readsAreInert: boolean; quiet: Map<string, boolean> }
    | undefined = undefined;
  readonly #catalog: Catalog;
  #links: Links;

  constructor(catalog: Catalog, counted: Links['counted']) {
    this.#catalog = catalog;
    this.#links = { mapped: new Map(), counted, readers: (table) => catalog.readers(table) };
  }

  /** Takes the foreign keys of the entities, each time that the ORM has discovered some. */
  start(mapped: Links['mapped']): void {
    this.#links = { ...this.#links, mapped };
    this.#known = undefined;
    this.started = true;
  }

  watch(name: string): void {
    if (this.names.has(name)) return;
    this.names.add(name);
    this.#known = undefined;
    this.#byComparable.set(comparable(name), [...this.among([comparable(name)]), name]);
  }

  /** The watched ones of these comparable names. */
  among(tables: Iterable<string>): string[] {
    const found: string[] = [];
    for (const table of tables) found.push(...(this.#byComparable.get(table) ?? []));
    return found;
  }

  /** Whether one look shows that `judge` would find nothing. */
  ignores(sql: string): boolean {
    const { facts } = this.#catalog;
    const counted = this.#links.counted();
    if (!this.#known || this.#known.facts !== facts || this.#known.counted !== counted) {
      this.#known = { facts, counted, readsAreInert: this.#readsAreInert(facts), quiet: new Map() };
    }
    const { readsAreInert, quiet } = this.#known;
    if (!readsAreInert) return false;
    if (isPlainSelect(sql)) return true;
    const table = plainWriteOf(sql);
    if (table === undefined || !this.#catalog.trusted) return false;
    if (!quiet.has(table) && facts?.relations.has(comparable(table))) {
      const anything = new Access();
      anything.write(comparable(table), INSERT | UPDATE | DELETE);
      anything.assigned.add(UNNAMED);
      quiet.set(table, this.judge(anything) === undefined);
    }
    return quiet.get(table) === true;
  }

  /** Whether no view and no policy does anything when it is read. */
  #readsAreInert(facts: Facts | undefined): boolean {
    const everything = new Access();
    for (const name of facts?.relations.keys() ?? []) everything.read(name);
    const { opaque, indirect, settings } = new Reach(everything, facts, this.#links);
    return !opaque && indirect.size + settings.length === 0;
  }

  /** Undefined if the SQL is known to leave every watched table, and the session, as they are. */
  judge(access: Access): Verdict | undefined {
    const catalog = this.#catalog;
    if (this.names.size === 0) return undefined;
    for (const schema of access.schemas) catalog.include(schema);
    const reach = new Reach(access, catalog.facts, this.#links);
    const [sure, indirect] = [this.among(reach.sure), this.among(reach.indirect)];
    const unknown = reach.unknown.filter((name) => !catalog.isAbsent(name));
    const unsettled = reach.restsOnCatalog && (unknown.length > 0 || !catalog.trusted);
    const { assigned, settings, opaque: suspect } = reach;
    if (sure.length + indirect.length + settings.length === 0 && !suspect && !unsettled) return undefined;
    const immediate = [...reach.sure, ...reach.indirect].some((name) => catalog.facts?.relations.get(name)?.immediate);
    return { sure, indirect, assigned, settings, suspect, immediate, sought: unsettled ? unknown : undefined };
  }

  /** The watched tables that the foreign keys of these tables point at. */
  parentsOf(children: ReadonlySet<string>): string[] {
    const { mapped } = this.#links;
    return [...this.names].filter((name) => {
      const known = this.#catalog.facts?.relations.get(comparable(name))?.references ?? [];
      return [...known, ...(mapped.get(comparable(name)) ?? [])].some(({ child }) => children.has(child));
    });
  }
}
