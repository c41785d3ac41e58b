import { type EntityMetadata, type Platform, ReferenceKind } from '@mikro-orm/core';
import { FinderCacheError } from '../base/errors.ts';
import { unique } from '../base/lists.ts';
import { getOrInsert } from '../base/maps.ts';
import { comparableName } from '../base/sql-types.ts';
import { hasUniqueIndex, type UniqueIndex } from '../database/dialects/unique-indexes.ts';
import { isToOne, propertyOf, unknownPropertyError } from '../mikro-orm/metadata.ts';
import { hasColumns } from './column-codecs.ts';
import { KeySpec } from './key-spec.ts';
import type { NamedFinder, TableOptions } from './options/options.ts';

/** The keys by which one table is looked up. Each key is made once, and has an index of its own in every snapshot. */
export class TableKeys {
  /** Every key made so far, at the position of its `id`. */
  readonly specs: KeySpec[] = [];
  /** The lists of properties that the metadata declares unique, starting with the primary key. */
  readonly unique: readonly (readonly string[])[];
  readonly #byId = new Map<string, KeySpec>();
  readonly #byColumns = new Map<string, KeySpec>();
  readonly #meta: EntityMetadata;
  readonly #platform: Platform;
  readonly #options: TableOptions;

  constructor(meta: EntityMetadata, platform: Platform, options: TableOptions) {
    this.#meta = meta;
    this.#platform = platform;
    this.#options = options;
    this.unique = [
      meta.primaryKeys,
      ...meta.props.filter((prop) => prop.unique).map(({ name }) => [name]),
      ...meta.root.uniques.flatMap(({ properties }) => (properties?.length ? [[properties].flat() as string[]] : [])),
    ].filter((names) => names.every((name) => this.#isColumn(name)));
    this.#checkFolding();
    this.forFinder(undefined);
    for (const name of Object.keys(options.finders ?? {})) this.forFinder(name);
  }

  /** Whether any named finder has a condition of its own. */
  get hasSubsets(): boolean {
    return this.specs.some((spec) => spec.subset);
  }

  /** The key for a property, a list of properties or a named finder. The default is the primary key. */
  forFinder(by: string | readonly string[] | undefined): KeySpec {
    const { finders = {}, caseInsensitive = [] } = this.#options;
    if (typeof by === 'string' && Object.hasOwn(finders, by)) return this.#spec(by, finders[by], caseInsensitive, by);
    const names = [by ?? this.#meta.primaryKeys].flat();
    const folding = names.filter((name) => caseInsensitive.includes(name));
    return this.#spec([names, folding], { by: names }, folding);
  }

  /** The key that compares these properties as SQL does, ignoring the `caseInsensitive` option. */
  forColumns(names: readonly string[]): KeySpec {
    const id = names.length === 1 ? names[0] : names.join('\0');
    const spec = this.#byColumns.get(id) ?? this.#spec([names, []], { by: names }, []);
    this.#byColumns.set(id, spec);
    return spec;
  }

  /** The keys that are unique by these constraints of the database. */
  coveredByConstraints(constraints: readonly UniqueIndex[]): KeySpec[] {
    const specs = unique([...this.unique.map((names) => this.forColumns(names)), ...this.specs]);
    // A constraint says nothing of a key that ignores case or has a condition, which may match other rows or none.
    const plain = specs.filter(({ where, fields }) => !where && !fields.some(({ fold }) => fold));
    return plain.filter(({ columns }) => hasUniqueIndex(constraints, columns));
  }

  /**
   * The columns that rows are likely to be looked up by, in this process or another: those of the keys in use, of the
   * indexes and of the references.
   */
  keyColumns(): Set<string> {
    const { props, root } = this.#meta;
    const indexed = root.indexes.flatMap(({ properties }) => (properties ?? []) as string[]);
    const names = [...this.unique.flat(), ...indexed, ...this.specs.flatMap((spec) => spec.names)];
    const keyProps = props.filter((prop) => prop.index || isToOne(prop) || names.includes(prop.name));
    return new Set(keyProps.flatMap(({ fieldNames = [] }) => fieldNames.map(comparableName)));
  }

  #isColumn(name: string): boolean {
    const prop = propertyOf(this.#meta, name);
    return !!prop && hasColumns(prop) && prop.kind !== ReferenceKind.EMBEDDED && prop.persist !== false;
  }

  #spec(identity: unknown, definition: NamedFinder, folding: readonly string[], name?: string): KeySpec {
    return getOrInsert(this.#byId, JSON.stringify(identity), () => {
      const finders = name ? [] : Object.keys(this.#options.finders ?? {});
      const id = this.specs.length;
      this.specs.push(new KeySpec(this.#meta, this.#platform, definition, { id, folding, name, finders }));
      return this.specs[id];
    });
  }

  #checkFolding(): void {
    for (const name of this.#options.caseInsensitive ?? []) {
      const prop = propertyOf(this.#meta, name);
      if (!prop) throw unknownPropertyError(this.#meta, name, "Option 'caseInsensitive'");
      if (prop.formula || prop.nativeEnumName || !/char|text/i.test(prop.columnTypes?.[0] ?? '') || prop.array) {
        const message = `Option 'caseInsensitive' names '${name}', which is not a text column. Remove it from the list.`;
        throw new FinderCacheError('INVALID_OPTION', message, { entity: this.#meta.className, value: name });
      }
    }
  }
}
