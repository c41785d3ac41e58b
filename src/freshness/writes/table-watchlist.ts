import { comparableName } from '../../base/sql-types.ts';
import type { CatalogCache } from '../../database/catalog/catalog-cache.ts';
import type { CatalogFacts } from '../../database/catalog/catalog-facts.ts';
import { type TableLinks, WriteReach } from '../../database/catalog/write-reach.ts';
import { isPlainSelect, plainWriteTarget } from '../../database/sql/plain-statements.ts';
import { DELETE, INSERT, type SettingChange, SqlAccess, UNNAMED, UPDATE } from '../../database/sql/sql-access.ts';

/** What some SQL does to the watched tables, which are given by their lower-case names. */
export interface WriteImpact {
  /** The tables that it writes. */
  readonly written: readonly string[];
  /** The tables that a trigger, a function, a view or a foreign key may carry it to. */
  readonly indirect: readonly string[];
  /** The columns that triggers assign. */
  readonly assigned: ReadonlySet<string>;
  readonly settings: readonly SettingChange[];
  /** What is not understood, and so may write every table. */
  readonly suspect: string | undefined;
  /** It has a write to a table that knows no transactions. */
  readonly immediate: boolean;
  /** Set if the catalog must be asked before this can be trusted: the names to look for there. */
  readonly namesToLookUp: readonly string[] | undefined;
}

/** The tables whose writes expire something, and the judge of what SQL does to them. */
export class TableWatchlist {
  /** False until the ORM has discovered its entities. No statement is followed before that. */
  started = false;
  /** In lower case. */
  readonly names = new Set<string>();
  readonly #byComparable = new Map<string, string[]>();
  /** What follows from one version of the catalog's facts, and of the counters' definitions. */
  #known:
    | { facts: CatalogFacts | undefined; counted: unknown; readsAreInert: boolean; quiet: Map<string, boolean> }
    | undefined = undefined;
  readonly #catalog: CatalogCache;
  #links: TableLinks;

  constructor(catalog: CatalogCache, counted: TableLinks['counted']) {
    this.#catalog = catalog;
    this.#links = { mapped: new Map(), counted, readers: (table) => catalog.viewsReading(table) };
  }

  /** Takes the foreign keys of the entities, each time that the ORM has discovered some. */
  start(mapped: TableLinks['mapped']): void {
    this.#links = { ...this.#links, mapped };
    this.#known = undefined;
    this.started = true;
  }

  watch(name: string): void {
    if (this.names.has(name)) return;
    this.names.add(name);
    this.#known = undefined;
    this.#byComparable.set(comparableName(name), [...this.watchedAmong([comparableName(name)]), name]);
  }

  /** The watched ones of these comparable names. */
  watchedAmong(tables: Iterable<string>): string[] {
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
    const table = plainWriteTarget(sql);
    if (table === undefined || !this.#catalog.trusted) return false;
    if (!quiet.has(table) && facts?.relations.has(comparableName(table))) {
      const anything = new SqlAccess();
      anything.addWrite(comparableName(table), INSERT | UPDATE | DELETE);
      anything.assigned.add(UNNAMED);
      quiet.set(table, this.impactOf(anything) === undefined);
    }
    return quiet.get(table) === true;
  }

  /** Whether no view and no policy does anything when it is read. */
  #readsAreInert(facts: CatalogFacts | undefined): boolean {
    const everything = new SqlAccess();
    for (const name of facts?.relations.keys() ?? []) everything.addRead(name);
    const {
      notUnderstood: opaque,
      indirectlyWritten: indirect,
      settings,
    } = new WriteReach(everything, facts, this.#links);
    return !opaque && indirect.size + settings.length === 0;
  }

  /** Undefined if the SQL is known to leave every watched table, and the session, as they are. */
  impactOf(access: SqlAccess): WriteImpact | undefined {
    const catalog = this.#catalog;
    if (this.names.size === 0) return undefined;
    for (const schema of access.schemas) catalog.includeSchema(schema);
    const reach = new WriteReach(access, catalog.facts, this.#links);
    const [sure, indirect] = [this.watchedAmong(reach.written), this.watchedAmong(reach.indirectlyWritten)];
    const unknown = reach.unknownNames.filter((name) => !catalog.isAbsent(name));
    const unsettled = reach.dependsOnCatalog && (unknown.length > 0 || !catalog.trusted);
    const { assigned, settings, notUnderstood: suspect } = reach;
    if (sure.length + indirect.length + settings.length === 0 && !suspect && !unsettled) return undefined;
    const immediate = [...reach.written, ...reach.indirectlyWritten].some(
      (name) => catalog.facts?.relations.get(name)?.immediate,
    );
    return {
      written: sure,
      indirect,
      assigned,
      settings,
      suspect,
      immediate,
      namesToLookUp: unsettled ? unknown : undefined,
    };
  }

  /** The watched tables that the foreign keys of these tables point at. */
  parentsOf(children: ReadonlySet<string>): string[] {
    const { mapped } = this.#links;
    return [...this.names].filter((name) => {
      const known = this.#catalog.facts?.relations.get(comparableName(name))?.references ?? [];
      return [...known, ...(mapped.get(comparableName(name)) ?? [])].some(({ child }) => children.has(child));
    });
  }
}
