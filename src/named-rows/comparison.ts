import { isDeepStrictEqual } from 'node:util';
import { type EntityManager, type EntityProperty, helper, ReferenceKind, Utils } from '@mikro-orm/core';
import { primitiveText } from '../base/column-types/codec.ts';
import { copyValue } from '../base/copy.ts';
import { showValue } from '../base/errors.ts';
import type { RowData } from '../base/sql-types.ts';
import { type EntityInstance, metaOf, unwrapReference } from '../mikro-orm/entity.ts';
import { isToOne } from '../mikro-orm/metadata.ts';
import { NamedRowReference, type RowsDeclaration, type RowValues } from './declaration.ts';
import { differingProperties, unwrapScalar } from './differing-values.ts';
import type { StoredRows } from './stored-rows.ts';
import type { RowDifference } from './types.ts';

/** The key that a relation would hold for an entity. Any other value is returned as it is. */
function keyFor({ targetKey }: EntityProperty, value: unknown): unknown {
  if (!Utils.isEntity(value, true)) return value;
  const entity = unwrapReference(value);
  if (metaOf(entity).embeddable) return value;
  return targetKey ? entity[targetKey] : helper(entity).getPrimaryKey();
}

/** An embeddable is copied, as comparing assigns to it in place. */
function storedValue(prop: EntityProperty, entity: EntityInstance): unknown {
  const value = keyFor(prop, unwrapScalar(entity[prop.name])) ?? null;
  const toPlain = (one: object): unknown => (metaOf(one) ? copyValue({ ...one }, toPlain) : one);
  return prop.kind === ReferenceKind.EMBEDDED ? copyValue(value, toPlain) : value;
}

/** One reading of a declaration's table, and of the tables that its values refer to, compared with the declaration. */
export class RowComparison {
  /** The missing and different rows, in the declaration's order. */
  readonly toMend: RowDifference[] = [];
  readonly unlisted: RowDifference[] = [];
  /** The stored values of each named row, as MikroORM's comparator gives them. */
  readonly stored = new Map<string, RowData>();
  readonly #rows: StoredRows;
  readonly #named = new Map<RowsDeclaration, Map<string, EntityInstance>>();

  static async of(rows: StoredRows): Promise<RowComparison> {
    const comparison = new RowComparison(rows);
    await comparison.#compare();
    return comparison;
  }

  private constructor(rows: StoredRows) {
    this.#rows = rows;
  }

  /** This declaration's entities by name. A row that is added here can be referred to by later ones. */
  get entities(): Map<string, EntityInstance> {
    return this.#named.get(this.#rows.declaration) as Map<string, EntityInstance>;
  }

  /** A row's declared values with keys for its references, and apart from those, the references that have no row. */
  resolve(name: string): { values: RowData; unresolved: [property: string, NamedRowReference][] } {
    const values: RowData = {};
    const unresolved: [string, NamedRowReference][] = [];
    for (const [property, value] of Object.entries(this.#rows.declared.get(name) as RowValues)) {
      const isReference = value instanceof NamedRowReference;
      const target = isReference ? this.#named.get(value.declaration)?.get(value.name) : value;
      if (isReference && !target) unresolved.push([property, value]);
      else values[property] = keyFor(this.#rows.meta.properties[property], target);
    }
    return { values, unresolved };
  }

  async #compare(): Promise<void> {
    const rows = this.#rows;
    const { declaration } = rows;
    const { named, unlisted } = await rows.match();
    this.#named.set(declaration, named);
    await this.#readReferencedTables();
    for (const name of declaration.names) {
      const entity = named.get(name);
      const values = entity && (await rows.blaming(name, () => this.#differingValues(name, entity)));
      if (!values) this.toMend.push({ name, kind: 'missing' });
      else if (Object.keys(values).length > 0) this.toMend.push({ name, kind: 'different', values });
    }
    for (const { [declaration.key]: key } of unlisted)
      this.unlisted.push({ name: primitiveText(key) ?? showValue(key), kind: 'unlisted' });
  }

  async #readReferencedTables(): Promise<void> {
    const rows = this.#rows;
    const readers = new Map<RowsDeclaration, StoredRows>([[rows.declaration, rows]]);
    for (const [name, values] of rows.declared) {
      for (const [property, value] of Object.entries(values)) {
        if (!(value instanceof NamedRowReference)) continue;
        const other = readers.get(value.declaration) ?? rows.of(value.declaration);
        readers.set(value.declaration, other);
        const prop = rows.meta.properties[property];
        if (isToOne(prop) && prop.targetMeta?.root.class === other.meta.root.class) continue;
        const problem = `has a row of ${other.meta.className} for '${property}', which is no relation to that entity. Give it another value.`;
        throw rows.declaration.badRow(name, problem);
      }
    }
    for (const [declaration, reader] of [...readers].slice(1))
      this.#named.set(declaration, (await reader.match()).named);
  }

  #differingValues(name: string, entity: EntityInstance) {
    const { meta, declared } = this.#rows;
    const em = helper(entity).__em as EntityManager;
    const { values, unresolved } = this.resolve(name);
    const wanted = declared.get(name) as RowValues;
    const before = new Map(Object.keys(wanted).map((one) => [one, storedValue(meta.properties[one], entity)]));
    const prepared = em.getComparator().prepareEntity(entity);
    this.stored.set(name, prepared);
    // A primary key is only for the insert, as ids may differ between databases.
    for (const key of meta.primaryKeys) delete values[key];
    const differing = [
      ...differingProperties(em, entity, prepared, values),
      ...unresolved.map(([property]) => property),
    ];
    return Object.fromEntries(differing.map((one) => [one, this.#show(one, wanted[one], before.get(one))]));
  }

  /** A property's declared and stored values, for people to read. */
  #show(property: string, declared: unknown, stored: unknown) {
    const prop = this.#rows.meta.properties[property];
    if (!(declared instanceof NamedRowReference)) return { declared: keyFor(prop, declared), stored };
    const others = [...(this.#named.get(declared.declaration) ?? [])];
    const [name] = others.find(([, other]) => isDeepStrictEqual(keyFor(prop, other), stored)) ?? [];
    return { declared: declared.name, stored: name ?? stored };
  }
}
