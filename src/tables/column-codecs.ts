import { type EntityMetadata, type EntityProperty, JsonType } from '@mikro-orm/core';
import { type Codec, comparedByDatabase, unknownTypeCodec } from '../base/column-types/codec.ts';
import type { CodecLookup, KeyField } from '../base/column-types/key-field.ts';
import { ignoringCase } from '../base/column-types/text-codecs.ts';
import type { Query, RowData, TableName } from '../base/sql-types.ts';
import type { ColumnDescription, ColumnType, Dialect, TableDescription } from '../database/dialects/dialect.ts';
import { quoteIdentifier, quoteTableName } from '../database/postgres/quoting.ts';
import { hasOwnFormula, holdsItsColumn } from '../mikro-orm/mappings.ts';
import { isInverseOne, isToMany, isToOne, scalarPropsOf } from '../mikro-orm/metadata.ts';
import type { ProbeFindings } from './column-probe.ts';
import { ColumnProbe, casedLettersIn } from './column-probe.ts';
import { mayBeRounded, storedValue } from './exact-floats.ts';

/** Stands for the column in which a polymorphic relation has its target's type. */
const TYPE_COLUMN = { runtimeType: 'string' } as EntityProperty;

const columnPropsOf = (prop: EntityProperty) =>
  prop.polymorphic ? [TYPE_COLUMN, ...scalarPropsOf(prop)] : scalarPropsOf(prop);

/** The fields that read a property's value from a row: a single field, or one per column of a composite foreign key. */
export function keyFieldsOf(prop: EntityProperty, { fold } = { fold: false }): KeyField[] {
  const property = prop.name;
  if (mayBeRounded(prop)) return [{ property, column: 0, fold, read: (data) => storedValue(data, property) }];
  if (columnPropsOf(prop).length === 1) return [{ property, column: 0, fold, read: (data) => data[property] }];
  return prop.fieldNames.map((_, column) => ({
    property,
    column,
    fold: false,
    read(data) {
      const value = data[property];
      return Array.isArray(value) ? value.flat(Infinity)[column] : value;
    },
  }));
}

/** Whether a property is mapped to one or more columns of the entity's own row. */
export function hasColumns(prop: EntityProperty): boolean {
  return !isToMany(prop) && !isInverseOne(prop) && !prop.polymorphic && !!prop.fieldNames?.length;
}

interface ProbeInput {
  /**
   * The loaded rows, read with the exact values of `roundedProps`. Without them the probe does not scan the table, and
   * more comparisons are left to the database.
   */
  readonly data?: readonly RowData[];
  /** The properties in the table's `caseInsensitive` option. */
  readonly folding: readonly string[] | undefined;
  /** The results of `probeConditions`, if the load has evaluated them in its own statement. */
  readonly holds?: readonly boolean[] | undefined;
}

const NO_FINDINGS: ProbeFindings = { proven: new Set(), lower: new Map() };

interface ColumnFinding {
  readonly proven: boolean;
  readonly lower: ReadonlyMap<string, string> | undefined;
}

/** The codec of a column's type, weakened to leave comparisons to the database where the probe could not clear them. */
function codecOf(
  { codec, rules, folds, unless, rounded }: ColumnType,
  field: KeyField,
  { proven, lower }: ColumnFinding,
): Codec {
  // A loaded Date remembers the precision that it lost, so times can be ordered even without the probe's proof.
  if ((unless || rounded) && !proven)
    return { ...comparedByDatabase(codec), rules: rules?.scale?.temporal ? rules : undefined };
  if (!folds && !field.fold) return { ...codec, rules };
  return { ...(lower ? ignoringCase(codec, lower) : comparedByDatabase(codec)), rules };
}

/**
 * Chooses the codec of each of an entity's columns. The column types come from the catalog's description. Without a
 * description they come from the metadata, and the codecs can only refuse impossible keys.
 */
export class ColumnCodecs {
  readonly description: TableDescription | undefined;
  /** The database's `lower()` results from the last probe. They stay valid for as long as the description does. */
  #lower = NO_FINDINGS.lower;
  readonly #meta: EntityMetadata;
  readonly #dialect: Dialect;

  constructor(meta: EntityMetadata, dialect: Dialect, description?: TableDescription) {
    this.description = description;
    this.#meta = meta;
    this.#dialect = dialect;
  }

  /**
   * `distrusted` picks the properties whose values in the rows may not be their columns', such as filtered relations.
   */
  codecs(findings = NO_FINDINGS, distrusted?: (prop: EntityProperty) => boolean): CodecLookup {
    const known = new Map<KeyField, Codec>();
    const make = (field: KeyField): Codec => {
      const prop = this.#meta.properties[field.property];
      const name = prop.fieldNames[field.column];
      const columnType = this.#columnTypeOf(prop, field.column);
      // Without findings, the rows may have been read for a caller who has another search path.
      const unsure = columnType.bySearchPath && findings === NO_FINDINGS;
      if (!this.description || unsure || distrusted?.(prop)) return comparedByDatabase(columnType.codec);
      return codecOf(columnType, field, { proven: findings.proven.has(name), lower: findings.lower.get(name) });
    };
    return (field) => {
      if (!known.has(field)) known.set(field, make(field));
      return known.get(field) as Codec;
    };
  }

  /**
   * The tests of the rows that `probe` would send, as PostgreSQL expressions that a load can add to its own statement.
   */
  probeConditions(table: TableName): string[] {
    return this.#probedProps().flatMap((prop) => {
      const condition = this.#columnTypeOf(prop, 0).unless?.replace('??', () => quoteIdentifier(prop.fieldNames[0]));
      return condition ? `exists (select 1 from ${quoteTableName(table)} where ${condition})` : [];
    });
  }

  /** The float properties that the database prints rounded, and whose exact values a load can read as well. */
  get roundedProps(): EntityProperty[] {
    const isRounded = (prop: EntityProperty) => this.#columnTypeOf(prop, 0).rounded;
    // A computed property can add a second column of the same name to the statement, which makes that name ambiguous.
    const computed = this.#meta.props.filter((prop) => hasColumns(prop) && !isRounded(prop));
    const isTaken = (name: string) => computed.some(({ fieldNames }) => fieldNames[0] === name);
    return this.#probedProps().filter(
      (prop) => isRounded(prop) && mayBeRounded(prop) && prop.persist !== false && !isTaken(prop.fieldNames[0]),
    );
  }

  #probedProps(): EntityProperty[] {
    // With table-per-type inheritance, a column may be in another table.
    const own = this.#meta.inheritanceType === 'tpt' ? (this.#meta.ownProps ?? []) : this.#meta.props;
    return own.filter(
      (prop) => hasColumns(prop) && !prop.formula && !prop.lazy && this.description?.columns.has(prop.fieldNames[0]),
    );
  }

  /** Asks the database, in one statement at most, what the codecs need to know beyond the column types. */
  async probe(query: Query, table: TableName, { data, folding = [], holds }: ProbeInput): Promise<ProbeFindings> {
    const probe = new ColumnProbe(table);
    const answers = holds?.values();
    for (const { fieldNames } of data ? this.roundedProps : []) probe.proven.add(fieldNames[0]);
    for (const prop of this.#probedProps()) {
      const [name] = prop.fieldNames;
      const { folds, unless } = this.#columnTypeOf(prop, 0);
      if (unless && answers) probe.noteCondition(name, { met: !!answers.next().value });
      else if (unless && data) probe.askCondition(name, unless);
      const ignoresCase = folds || folding.includes(prop.name);
      if (ignoresCase) probe.askLower(name, casedLettersIn(data ?? [], prop.name), this.#lower.get(name));
    }
    if (await probe.send(query)) this.#lower = probe.lower;
    return probe;
  }

  #columnTypeOf(prop: EntityProperty, index: number): ColumnType {
    const leaf = columnPropsOf(prop)[index];
    const type = leaf?.customType;
    const convertsInSql =
      (leaf?.hasConvertToDatabaseValueSQL || leaf?.hasConvertToJSValueSQL) && !(type instanceof JsonType);
    const isForeign =
      !holdsItsColumn(prop, this.#meta) || (isToOne(prop) && prop.fieldNames.length !== columnPropsOf(prop).length);
    if (!leaf || hasOwnFormula(prop) || convertsInSql || isForeign) return { codec: unknownTypeCodec };
    const declared: ColumnDescription = {
      type: (prop.columnTypes?.[index] ?? '').toLowerCase(),
      labels: leaf.nativeEnumName && !leaf.array ? leaf.items?.map(String) : undefined,
    };
    return this.#dialect.columnTypeOf(
      this.description?.columns.get(prop.fieldNames[index]) ?? declared,
      leaf.runtimeType,
    );
  }
}
