// Lists every field of MikroORM's metadata, in all supported versions, by what it means for a read from memory. A field
// that is on no list sends reads to SQL. The functions below find the mappings that memory cannot reproduce.
import { type EntityMetadata, type EntityProperty, type MikroORM, ReferenceKind, types } from '@mikro-orm/core';
import { Bypass } from '../base/bypass.ts';
import { FinderCacheError } from '../base/errors.ts';
import { isInverseOne, isToOne, referencedProps, scalarPropsOf } from './metadata.ts';

const list = (...lines: string[]): readonly string[] => lines.flatMap((line) => line.split(' '));

interface MappingFields {
  /** Memory does with these fields what SQL would, or leaves to SQL the reads for which they matter. */
  readonly understood: readonly string[];
  /** These fields change no query, or MikroORM applies them outside the driver, to rows from memory and SQL alike. */
  readonly inert: readonly string[];
  /** The database evaluates each condition, order or join that uses a property with one of these fields. */
  readonly toSql: readonly string[];
}

export const PROPERTY_FIELDS: MappingFields = {
  understood: list(
    'name kind type runtimeType entity target targetMeta targetKey primary nullable unique lazy eager persist strategy',
    'fieldName fieldNames columnType columnTypes array enum items nativeEnumName customType customTypes',
    'embedded embeddedPath embeddedProps embeddable prefix prefixMode owner mappedBy inversedBy orderBy filters',
    'joinColumn joinColumns referenceColumnName referencedColumnNames referencedPKs referencedTableName',
    'customOrder pivotTable pivotEntity inverseJoinColumn inverseJoinColumns fixedOrder fixedOrderColumn',
  ),
  inert: list(
    // These define the schema, and the catalog is asked what the schema really is.
    'length precision scale unsigned collation default defaultRaw generated autoincrement index check comment extra',
    'deleteRule updateRule deferMode foreignKeyName createForeignKeyConstraint ignoreSchemaChanges',
    // These affect only writes.
    'onCreate onUpdate version concurrencyCheck cascade orphanRemoval returning trackChanges ownColumns',
    // These affect only hydration, serialisation and discovery.
    'ref hydrate getter getterName setter accessor inherited optional userDefined serializedPrimaryKey',
    'hidden groups serializer serializedName',
  ),
  toSql: list(
    'formula through hasConvertToJSValueSQL hasConvertToDatabaseValueSQL object fieldNameRaw where mapToPk',
    'polymorphic polymorphTargets discriminator discriminatorColumn discriminatorMap discriminatorValue',
    'renamedFrom stiFieldNames stiFieldNameMap stiMerged',
  ),
};

export const ENTITY_FIELDS: MappingFields = {
  understood: list(
    'name className class prototype root extends abstract embeddable polymorphs tableName collection schema',
    'properties props relations primaryKeys simplePK compositePK targetKeys uniques filters orderBy hooks',
    'inheritance inheritanceType discriminator discriminatorColumn discriminatorFieldName discriminatorValue discriminatorMap',
    'tptParent tptChildren allTPTDescendants tptParentProp tptInverseProp tptDiscriminatorColumn ownProps',
    'view materialized forceConstructor constructorParams definedProperties',
  ),
  inert: list(
    // These define the schema, and the catalog is asked what the schema really is.
    'indexes checks triggers hasTriggers policies rowLevelSecurity partitionBy withData comment pivotTable',
    // These affect only writes.
    'readonly versionProperty concurrencyCheckKeys selfReferencing uniqueProps hasUniqueProps validateProps',
    'comparableProps trackingProps referencingProperties bidirectionalRelations',
    // These affect only hydration, serialisation and discovery.
    'hydrateProps getterProps propertyOrder serializedPrimaryKey toJsonParams forceObject repository repositoryClass',
    'path internal useCache compiledName _id __processed',
  ),
  toSql: list('virtual expression polymorphicDiscriminatorMap'),
};

const [PROPERTY, ENTITY] = [PROPERTY_FIELDS, ENTITY_FIELDS].map((fields) => new Set(Object.values(fields).flat()));

/** Medusa sets this option on its properties, for its own use. */
const FRAMEWORK_OPTIONS = ['searchable'];

/**
 * Finds mapping options that are on none of the lists above. A later MikroORM may have added them, so they send reads
 * to SQL, unless the application has named them in `ownMappingOptions`.
 */
export class MappingOptionChecker {
  readonly #own: ReadonlySet<string>;
  /** The properties that are known to have no unknown option. They are remembered, as every join asks again. */
  readonly #checked = new WeakSet<EntityProperty>();

  constructor(own: readonly string[] = []) {
    this.#own = new Set([...FRAMEWORK_OPTIONS, ...own]);
  }

  /** Returns a bypass if the entity or any of its properties has an unknown option. */
  bypassForEntity(meta: EntityMetadata): Bypass | undefined {
    const props = [...meta.props, ...meta.root.props];
    return (
      this.#bypassForUnknown(meta, ENTITY, meta.className) ??
      props.map((prop) => this.bypassForProperty(meta, prop)).find(Boolean)
    );
  }

  bypassForProperty(owner: EntityMetadata, prop: EntityProperty): Bypass | undefined {
    if (this.#checked.has(prop)) return undefined;
    const bypass = this.#bypassForUnknown(prop, PROPERTY, `${owner.className}.${prop.name}`);
    if (!bypass) this.#checked.add(prop);
    return bypass;
  }

  #bypassForUnknown(mapping: object, known: ReadonlySet<unknown>, label: string): Bypass | undefined {
    for (const name of Object.keys(mapping)) {
      if (known.has(name) || this.#own.has(name) || Reflect.get(mapping, name) === undefined) continue;
      const cause = `${label} has the unknown option '${name}'`;
      const remedy = "If it is MikroORM's, upgrade this package; if not, name it in the cache's 'ownMappingOptions'";
      const error = new FinderCacheError('UNSUPPORTED', `Reads go to SQL, because ${cause}. ${remedy}.`, {
        value: name,
      });
      return new Bypass('mapping', cause, { remedy, error });
    }
    return undefined;
  }
}

const sameList = (a: readonly string[] = [], b: readonly string[] = []) => a.join('\0') === b.join('\0');

/**
 * Whether a relation joins by the columns that its row holds (`fieldNames`). A one-to-one, and the collection behind a
 * many-to-one, join by `joinColumns`, which can differ.
 */
export const joinsByOwnColumns = (prop: EntityProperty) => sameList(prop.joinColumns, prop.fieldNames);

/** Whether a property has a real formula. MikroORM gives an unpersisted reference one that only names its column. */
export function hasOwnFormula(prop: EntityProperty): boolean {
  if (!prop.formula) return false;
  if (prop.persist !== false || !isToOne(prop) || prop.fieldNames?.length !== 1) return true;
  try {
    const sql = (prop.formula as (...aliases: unknown[]) => unknown)('t', 't');
    return typeof sql !== 'string' || sql.replace(/["`]/g, '') !== `t.${prop.fieldNames[0]}`;
  } catch {
    return true;
  }
}

/**
 * False for a foreign key whose join compares other columns than the target's key, as `referencedColumnNames` allows.
 */
function pointsAtKey(prop: EntityProperty): boolean {
  const target = prop.targetMeta;
  if (!target || !isToOne(prop) || isInverseOne(prop) || prop.polymorphic || hasOwnFormula(prop)) return true;
  const columns = referencedProps(prop, target).flatMap(({ fieldNames }) => fieldNames);
  return (
    sameList(prop.referencedColumnNames, columns) && (prop.kind !== ReferenceKind.ONE_TO_ONE || joinsByOwnColumns(prop))
  );
}

/** The pivot entity of a many-to-many, with its references to the collection's owner and to the target. */
export interface PivotSides {
  readonly pivot: EntityMetadata;
  readonly owner: EntityProperty;
  readonly target: EntityProperty;
}

/** Returns undefined unless the many-to-many consists of two plain foreign keys. */
export function pivotSidesOf(orm: MikroORM, prop: EntityProperty): PivotSides | undefined {
  if (!prop.pivotEntity || prop.polymorphic || prop.discriminatorColumn) return undefined;
  const pivot = orm.getMetadata().get(prop.pivotEntity);
  const [owner, target] = prop.owner ? pivot.relations : [pivot.relations[1], pivot.relations[0]];
  const isPlain = (side: EntityProperty | undefined, columns: readonly string[]) =>
    side?.kind === ReferenceKind.MANY_TO_ONE &&
    !side.targetKey &&
    pointsAtKey(side) &&
    sameList(side.fieldNames, columns);
  const plain = isPlain(owner, prop.joinColumns) && isPlain(target, prop.inverseJoinColumns);
  return plain && target.targetMeta?.class === prop.targetMeta?.class ? { pivot, owner, target } : undefined;
}

/** Returns a bypass if a cached table cannot populate this relation, which a load does by key in a separate query. */
export function bypassForPopulating(owner: EntityMetadata, prop: EntityProperty): Bypass | undefined {
  const back = isInverseOne(prop) ? prop.targetMeta?.properties[prop.mappedBy] : undefined;
  if (pointsAtKey(back ?? prop) && Reflect.ownKeys(prop.where ?? {}).length === 0) return undefined;
  return new Bypass('mapping', `${owner.className}.${prop.name} is more than a foreign key`, {
    remedy: "Neither name it in the table's 'populate' nor make it eager",
  });
}

const BUILT_IN = new Set<unknown>(Object.values(types));

export const isBuiltInType = (type: object) => BUILT_IN.has(type.constructor);

/** Whether a value that the property's custom type has converted for the database may change if converted again. */
export const changesIfConvertedTwice = (prop: EntityProperty) =>
  scalarPropsOf(prop).some(({ customType: type }) => type && (!isBuiltInType(type) || type instanceof types.json));

/** Whether MikroORM, in a query or a join, turns the value into a boolean or a Date before the custom type sees it. */
function isCoerced({ customType, runtimeType, columnTypes }: EntityProperty): boolean {
  if (!customType || isBuiltInType(customType)) return false;
  return runtimeType === 'boolean' || (runtimeType === 'Date' && !/date|time/i.test(columnTypes?.[0] ?? ''));
}

/** Whether subclasses in one table map this property's name to different columns. Before 6.6.5, no field marks that. */
function isAmbiguous(prop: EntityProperty, { root }: EntityMetadata): boolean {
  if (prop.stiFieldNames || prop.renamedFrom || prop.stiMerged) return true;
  return root.props.some(({ name, fieldNames }) => name === prop.name && !sameList(fieldNames, prop.fieldNames));
}

/** Whether the value that a row holds for this property is the same value that SQL compares. */
export const holdsItsColumn = (prop: EntityProperty, meta: EntityMetadata) =>
  pointsAtKey(prop) && !isCoerced(prop) && !isAmbiguous(prop, meta);

/** Whether MikroORM maps this property differently in a join than in a query, in a way that memory cannot reproduce. */
export function differsInJoin(prop: EntityProperty, meta: EntityMetadata): boolean {
  const compositeShadow = prop.persist === false && prop.fieldNames?.length > 1;
  return isCoerced(prop) || isAmbiguous(prop, meta) || compositeShadow;
}
