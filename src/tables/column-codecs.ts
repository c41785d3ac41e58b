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

/** The fields that hold a property's value in a row: one, or one per column of a composite foreign key. */
export function keyFieldsOf(prop: EntityProperty, { fold } = { fold: false }): KeyField[] {
  const property = prop.name;
  if (mayBeRounded(prop)) return [{ property, column: 0, fold, read: (data) => storedValue(data, property) }];
  if (scalarPropsOf(prop).length === 1) return [{ property, column: 0, fold, read: (data) => data[property] }];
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

/** Whether a property is one or more columns of the entity's own row. */
export function hasColumns(prop: EntityProperty): boolean {
  return !isToMany(prop) && !isInverseOne(prop) && !prop.polymorphic && !!prop.fieldNames?.length;
}

interface ProbeInput {
  /** Read with the stored values of `rounded`. Without them, the table is not scanned, and more is left to the database. */
  readonly data?: readonly RowData[];
  /** The properties that finders compare without case. */
  readonly folding: readonly string[] | undefined;
  /** The answers to `conditions`, where a load has asked them itself. */
  readonly holds?: readonly boolean[] | undefined;
}

const NO_FINDINGS: ProbeFindings = { proven: new Set(), lower: new Map() };

interface ColumnFinding {
  readonly proven: boolean;
  readonly lower: ReadonlyMap<string, string> | undefined;
}

function codecOf(
  { codec, rules, folds, unless, rounded }: ColumnType,
  field: KeyField,
  { proven, lower }: ColumnFinding,
): Codec {
  // A row's time carries what its Date has lost, so its scale needs no proof.
  if ((unless || rounded) && !proven)
    return { ...comparedByDatabase(codec), rules: rules?.scale?.temporal ? rules : undefined };
  if (!folds && !field.fold) return { ...codec, rules };
  return { ...(lower ? ignoringCase(codec, lower) : comparedByDatabase(codec)), rules };
}

/** The codecs of an entity's columns: from the catalog if it has been read, else from the metadata. */
export class ColumnCodecs {
  readonly description: TableDescription | undefined;
  /** From the last probe. It holds for as long as the description does. */
  #lower = NO_FINDINGS.lower;
  readonly #meta: EntityMetadata;
  readonly #dialect: Dialect;

  constructor(meta: EntityMetadata, dialect: Dialect, description?: TableDescription) {
    this.description = description;
    this.#meta = meta;
    this.#dialect = dialect;
  }

  /** `distrusted` says which properties' values in the rows are not those of their columns. */
  codecs(findings = NO_FINDINGS, distrusted?: (prop: EntityProperty) => boolean): CodecLookup {
    const known = new Map<KeyField, Codec>();
    const make = (field: KeyField): Codec => {
      const prop = this.#meta.properties[field.property];
      const name = prop.fieldNames[field.column];
      const kind = this.#kindOf(prop, field.column);
      // Without findings, the rows may be those of a caller who has another search path.
      const unsure = kind.bySearchPath && findings === NO_FINDINGS;
      if (!this.description || unsure || distrusted?.(prop)) return comparedByDatabase(kind.codec);
      return codecOf(kind, field, { proven: findings.proven.has(name), lower: findings.lower.get(name) });
    };
    return (field) => {
      if (!known.has(field)) known.set(field, make(field));
      return known.get(field) as Codec;
    };
  }

  /** On PostgreSQL, the questions about rows that `probe` would ask, for a load to ask in its own statement. */
  probeConditions(table: TableName): string[] {
    return this.#probedProps().flatMap((prop) => {
      const condition = this.#kindOf(prop, 0).unless?.replace('??', () => quoteIdentifier(prop.fieldNames[0]));
      return condition ? `exists (select 1 from ${quoteTableName(table)} where ${condition})` : [];
    });
  }

  /** The properties that the database prints rounded, and whose stored values a load can read beside them. */
  get roundedProps(): EntityProperty[] {
    const isRounded = (prop: EntityProperty) => this.#kindOf(prop, 0).rounded;
    // A property that is computed can give the statement a second column of the same name.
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

  /** Asks the database, in one statement at most, what the codecs need to know about some rows. */
  async probe(query: Query, table: TableName, { data, folding = [], holds }: ProbeInput): Promise<ProbeFindings> {
    const probe = new ColumnProbe(table);
    const answers = holds?.values();
    for (const { fieldNames } of data ? this.roundedProps : []) probe.proven.add(fieldNames[0]);
    for (const prop of this.#probedProps()) {
      const [name] = prop.fieldNames;
      const { folds, unless } = this.#kindOf(prop, 0);
      if (unless && answers) probe.noteCondition(name, { met: !!answers.next().value });
      else if (unless && data) probe.askCondition(name, unless);
      const ignoresCase = folds || folding.includes(prop.name);
      if (ignoresCase) probe.askLower(name, casedLettersIn(data ?? [], prop.name), this.#lower.get(name));
    }
    if (await probe.send(query)) this.#lower = probe.lower;
    return probe;
  }

  #kindOf(prop: EntityProperty, index: number): ColumnType {
    const leaf = scalarPropsOf(prop)[index];
    const type = leaf?.customType;
    const convertsInSql =
      (leaf?.hasConvertToDatabaseValueSQL || leaf?.hasConvertToJSValueSQL) && !(type instanceof JsonType);
    const isForeign =
      !holdsItsColumn(prop, this.#meta) || (isToOne(prop) && prop.fieldNames.length !== scalarPropsOf(prop).length);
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
