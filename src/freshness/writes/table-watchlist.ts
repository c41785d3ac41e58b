import { comparableName } from '../../base/sql-types.ts';
import type { CatalogCache } from '../../database/catalog/catalog-cache.ts';
import type { CatalogFacts } from '../../database/catalog/catalog-facts.ts';
import { type TableLinks, WriteReach } from '../../database/catalog/write-reach.ts';
import { isPlainSelect, plainWriteTarget } from '../../database/sql/plain-statements.ts';
import { DELETE, INSERT, type SettingChange, SqlAccess, UNNAMED, UPDATE } from '../../database/sql/sql-access.ts';

/** What some SQL does to the watched tables and to the session. Tables go by their lower-case names. */
export interface WriteImpact {
  /** The watched tables that the SQL writes. */
  readonly written: readonly string[];
  /** The watched tables that it may also change through a trigger, a function, a view or a foreign key. */
  readonly indirect: readonly string[];
  /** The columns that triggers assign on the way. */
  readonly assigned: ReadonlySet<string>;
  /** The columns in which triggers may store another value than the SQL gives. */
  readonly rewritten: ReadonlySet<string>;
  readonly settings: readonly SettingChange[];
  /** Describes a part of the SQL that is not understood, and so may write every table. */
  readonly suspect: string | undefined;
  /** True if it writes a table without transactions, such as a MyISAM one, where the write shows at once. */
  readonly immediate: boolean;
  /** The names to look up in the catalog. Set, even if empty, when this result needs a refresh of the catalog first. */
  readonly namesToLookUp: readonly string[] | undefined;
}

/** Lists the tables that cached values depend on, and works out from the catalog which of them some SQL can change. */
export class TableWatchlist {
  /** False until the ORM has discovered its entities. No statement is followed before that. */
  started = false;
  /** The names of the watched tables, in lower case. */
  readonly names = new Set<string>();
  readonly #byComparable = new Map<string, string[]>();
  /** What `ignores` has worked out. It holds for one state of the catalog and of the counters' definitions. */
  #known:
    | { facts: CatalogFacts | undefined; counted: unknown; readsAreInert: boolean; quiet: Map<string, boolean> }
    | undefined = undefined;
  readonly #catalog: CatalogCache;
  #links: TableLinks;

  constructor(catalog: CatalogCache, counted: TableLinks['counted']) {
    this.#catalog = catalog;
    this.#links = { mapped: new Map(), counted, readers: (table) => catalog.viewsReading(table) };
  }

  /** Takes the foreign keys that the entities declare. It is called each time that the ORM has discovered entities. */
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

  /** The watched tables among these, which are given by their `comparableName`. */
  watchedAmong(tables: Iterable<string>): string[] {
    const found: string[] = [];
    for (const table of tables) found.push(...(this.#byComparable.get(table) ?? []));
    return found;
  }

  /**
   * A quick test that `impactOf` would find nothing. MikroORM's plain reads, and its plain writes to unrelated tables,
   * pass it and skip the SQL parser, so they stay as fast as without the cache.
   */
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

  /** Whether reading is free of side effects: no view and no policy writes a table or changes a setting. */
  #readsAreInert(facts: CatalogFacts | undefined): boolean {
    const everything = new SqlAccess();
    for (const name of facts?.relations.keys() ?? []) everything.addRead(name);
    const { notUnderstood, indirectlyWritten, settings } = new WriteReach(everything, facts, this.#links);
    return !notUnderstood && indirectlyWritten.size + settings.length === 0;
  }

  /** Returns undefined if the SQL is known to change no watched table and no setting. */
  impactOf(access: SqlAccess): WriteImpact | undefined {
    const catalog = this.#catalog;
    if (this.names.size === 0) return undefined;
    for (const schema of access.schemas) catalog.includeSchema(schema);
    const reach = new WriteReach(access, catalog.facts, this.#links);
    const [written, indirect] = [this.watchedAmong(reach.written), this.watchedAmong(reach.indirectlyWritten)];
    const unknown = reach.unknownNames.filter((name) => !catalog.isAbsent(name));
    const needsCatalog = reach.dependsOnCatalog && (unknown.length > 0 || !catalog.trusted);
    const { assigned, rewritten, settings, notUnderstood: suspect } = reach;
    if (written.length + indirect.length + settings.length === 0 && !suspect && !needsCatalog) return undefined;
    const immediate = [...reach.written, ...reach.indirectlyWritten].some(
      (name) => catalog.facts?.relations.get(name)?.immediate,
    );
    return {
      written,
      indirect,
      assigned,
      rewritten,
      settings,
      suspect,
      immediate,
      namesToLookUp: needsCatalog ? unknown : undefined,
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
