// Works out which keys of a table in rows mode some writes can give another result. See "Rows mode" in ARCHITECTURE.md.
import type { EntityProperty } from '@mikro-orm/core';
import { type CanonicalKey, type CastResult, castKey, NO_MATCH } from '../base/column-types/codec.ts';
import type { CodecLookup } from '../base/column-types/key-field.ts';
import { getOrInsert } from '../base/maps.ts';
import type { ColumnValues, RowWrite, SqlConstant } from '../base/row-write.ts';
import { comparableName } from '../base/sql-types.ts';
import type { ColumnDescription } from '../database/dialects/dialect.ts';
import type { UniqueIndex } from '../database/dialects/unique-indexes.ts';
import { UNNAMED } from '../database/sql/sql-access.ts';
import type { DeclaredTable } from './declared-table.ts';
import type { KeySpec } from './key-spec.ts';
import type { RowDependencies } from './row-dependencies.ts';
import type { AffectedKeys } from './snapshot/partial-snapshot.ts';

type RowKey = readonly [KeySpec, CanonicalKey];

/** The types that do not round, as a decimal or a time does. */
const EXACT_TYPES = /int|bool|char|text|uuid|^date$/;

/**
 * Whether a column surely holds a constant as it is written. Trailing blanks can be cut off. Outside its strict mode,
 * MySQL also cuts a text that is too long and empties an unknown label, and it takes 0 for the next id.
 */
function storesAsWritten({ type, labels, fallback }: ColumnDescription, value: SqlConstant): boolean {
  const text = String(value);
  if (type.startsWith('enum(')) return type.includes(`'${text.toLowerCase()}'`);
  if (fallback === 'serial' && Number(value) === 0) return false;
  const width = Number(/char\((\d+)/.exec(type)?.[1] ?? 255);
  return (!!labels || EXACT_TYPES.test(type)) && !/\s$/.test(text) && Buffer.byteLength(text) <= width;
}

interface AffectedKeyParts {
  readonly table: DeclaredTable;
  readonly codecs: CodecLookup;
  readonly columns: ReadonlyMap<string, ColumnDescription>;
  readonly indexes: readonly UniqueIndex[];
  readonly dependencies: RowDependencies;
}

export class AffectedKeyFinder {
  readonly #parts: AffectedKeyParts;

  constructor(parts: AffectedKeyParts) {
    this.#parts = parts;
  }

  /** Undefined if one of the writes does not name its row by a unique key that memory can compare. */
  find(writes: readonly RowWrite[]): AffectedKeys | undefined {
    const { keys } = this.#parts.table;
    const constrained = keys.coveredByConstraints(this.#parts.indexes);
    const unique = [...keys.unique.map((names) => keys.forColumns(names)), ...constrained];
    const [written, updated] = [new Map<KeySpec, CanonicalKey[]>(), new Map<KeySpec, CanonicalKey[]>()];
    for (const write of writes) {
      const rows = this.#rowsOf(write, unique);
      if (!rows) return undefined;
      const into = write.row && !write.conflict ? updated : written;
      for (const [spec, key] of rows) getOrInsert(into, spec, () => []).push(key);
    }
    const gaining = keys.specs.flatMap((spec) => {
      const casts = this.#gainsOf(spec, writes);
      const known = casts.filter((cast) => cast !== undefined && typeof cast !== 'symbol');
      const others = casts.includes(undefined);
      return known.length > 0 || others ? { spec, keys: known, others, unique: constrained.includes(spec) } : [];
    });
    return { updated, written, gaining };
  }

  /** The keys that the existing rows of a write had. */
  #rowsOf({ where, conflict, unknown = [] }: RowWrite, unique: readonly KeySpec[]): RowKey[] | undefined {
    if (!where) return [];
    const keyIn = (specs: readonly KeySpec[]) =>
      specs
        .map((spec) => [spec, this.#cast(spec, where, { stored: !!conflict })] as const)
        .find((pair): pair is RowKey => pair[1] !== undefined && pair[1] !== NO_MATCH);
    const rows = conflict
      ? this.#collidingIndexes(conflict, where, unknown).map(({ columns, plain }) =>
          plain ? keyIn(unique.filter((spec) => sameColumns(spec.columns, columns))) : undefined,
        )
      : [keyIn(unique)];
    const lacksIndex = rows.length === 0 && conflict?.length !== 0;
    return lacksIndex || rows.includes(undefined) ? undefined : (rows as RowKey[]);
  }

  #collidingIndexes(conflict: readonly string[], where: ColumnValues, unknown: readonly string[]): UniqueIndex[] {
    const { indexes, columns, table } = this.#parts;
    if (conflict.length > 0) return indexes.filter((index) => sameColumns(index.columns, conflict));
    // In MySQL, neither a null nor an id that the database chooses collides with a row.
    const isNew = (name: string) => {
      const column = comparableName(name);
      if (unknown.includes(column) || unknown.includes(UNNAMED)) return false;
      if (isLeftOut(where, name)) return !!columns.get(name)?.fallback;
      return (
        where[column] === null && table.meta.props.some((prop) => canBeNull(prop) && prop.fieldNames?.includes(name))
      );
    };
    return indexes.filter((index) => !index.columns.some(isNew));
  }

  /** The key under which each write may add a row to this spec's results, or undefined where that is not known. */
  #gainsOf(spec: KeySpec, writes: readonly RowWrite[]): (CastResult | undefined)[] {
    const { ofKey, deciding } = this.#parts.dependencies.of(spec);
    const decides = (column: string) => column === UNNAMED || deciding.has(column);
    return writes.flatMap(({ set, row }) => {
      if (!row || (set && !deciding.has(UNNAMED) && !set.some(decides))) return [];
      return [ofKey.includes(UNNAMED) ? undefined : this.#cast(spec, row, { stored: true })];
    });
  }

  /**
   * The key that these constants make, `NO_MATCH` if one of them is null, and undefined if memory cannot tell. They
   * are `stored` if they pass through their columns, and are not only compared with them.
   */
  #cast(
    spec: KeySpec,
    given: ColumnValues,
    { stored }: { stored: boolean },
  ): CanonicalKey | typeof NO_MATCH | undefined {
    const { codecs, columns, table } = this.#parts;
    const values = spec.columns.map((name) => (isLeftOut(given, name) ? undefined : given[comparableName(name)]));
    const props = spec.fields.map(({ property }) => table.meta.properties[property]);
    if (values.some((value, i) => value === null && canBeNull(props[i]))) return NO_MATCH;
    const isKnown = (value: SqlConstant | undefined, i: number) => {
      const column = columns.get(spec.columns[i]);
      if (value === undefined || value === null || !column || !spec.fields[i]) return false;
      return codecs(spec.fields[i]).acceptsLiteral(value) && (!stored || storesAsWritten(column, value));
    };
    const cast = values.every(isKnown) ? castKey(spec.fields.map(codecs), values) : undefined;
    return typeof cast === 'symbol' ? undefined : cast;
  }
}

/** A null for any other column can become a default, or the next id. */
const canBeNull = (prop: EntityProperty | undefined) => !!prop?.nullable && !prop.primary;

const isLeftOut = (values: ColumnValues, column: string) => !Object.hasOwn(values, comparableName(column));

const sameColumns = (some: readonly string[], others: readonly string[]) =>
  String(some.map(comparableName).sort()) === String(others.map(comparableName).sort());
