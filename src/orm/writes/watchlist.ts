import { type EntityMetadata, ReferenceKind } from '@mikro-orm/core';
import { tableNamesOf } from '../metadata.ts';
import type { Write } from './effects.ts';

interface Parent {
  /** The columns that foreign keys point at. */
  readonly columns: Set<string>;
  /** The watched tables that a cascade from here can reach. */
  readonly reaches: Set<string>;
}

/** The tables whose writes expire something, by lower-case name, and the tables that can cascade into them. */
export class Watchlist {
  readonly names = new Set<string>();
  readonly #parents = new Map<string, Parent>();
  /** For each table, the tables and columns that its foreign keys point at. */
  readonly #references = new Map<string, [table: string, columns: string[]][]>();

  /** Every foreign key counts, as the database may cascade where the metadata does not say so. */
  constructor(metadata: readonly EntityMetadata[]) {
    for (const meta of metadata) {
      if (meta.embeddable || meta.virtual || !meta.root.tableName) continue;
      const [name] = tableNamesOf(meta);
      const references = this.#references.get(name) ?? [];
      this.#references.set(name, references);
      for (const prop of meta.props) {
        const owns = prop.kind === ReferenceKind.MANY_TO_ONE || (prop.kind === ReferenceKind.ONE_TO_ONE && prop.owner);
        if (!owns || !prop.targetMeta) continue;
        const columns = (prop.referencedColumnNames ?? []).map((column) => column.toLowerCase());
        for (const table of tableNamesOf(prop.targetMeta)) references.push([table, columns]);
      }
    }
  }

  watch(name: string): void {
    if (this.names.has(name)) return;
    this.names.add(name);
    const above = new Set([name]);
    for (const child of above) {
      for (const [table, columns] of this.#references.get(child) ?? []) {
        const parent = this.#parents.get(table) ?? { columns: new Set(), reaches: new Set() };
        this.#parents.set(table, parent);
        for (const column of columns) parent.columns.add(column);
        parent.reaches.add(name);
        above.add(table);
      }
    }
  }

  readonly matters = (table: string): boolean => this.names.has(table) || this.#parents.has(table);

  /** The watched tables that `write` may change. */
  *changedBy(write: Write): Iterable<string> {
    if (!write.tables) yield* this.names;
    for (const table of write.tables ?? []) {
      if (this.names.has(table)) yield table;
      const parent = this.#parents.get(table);
      if (parent && write.disturbs(parent.columns)) yield* parent.reaches;
    }
  }
}
