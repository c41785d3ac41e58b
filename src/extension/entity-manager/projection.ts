// Applies `fields` and `exclude`: works out which of a row's values MikroORM would have selected.
import { type EntityMetadata, type EntityProperty, type Platform, ReferenceKind, Utils } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import { copyColumnValue, copyRowData } from '../../base/copy.ts';
import { showValue } from '../../base/errors.ts';
import type { RowData } from '../../base/sql-types.ts';
import { isInverseOne, isToMany, propertyOf } from '../../mikro-orm/metadata.ts';
import type { PopulateHint } from '../../mikro-orm/populate-hints.ts';
import { isShadowProperty } from '../../tables/comparable-properties.ts';
import type { ReadHost } from './driver-read.ts';
import { asJoined } from './joined-row.ts';

/** Makes the copy of a cached row that is handed to MikroORM. */
export type RowProjection = (row: RowData) => RowData;

/** The `fields` and `exclude` options as they apply to one table alias. */
export interface FieldChoice {
  readonly fields?: readonly unknown[] | undefined;
  readonly exclude?: readonly string[] | undefined;
}

const fieldsBypass = (what: string) =>
  new Bypass('option', `'fields' or 'exclude' needs the database for ${what}`, { remedy: 'Read whole rows' });

export const isPartialChoice = ({ fields, exclude }: FieldChoice) => !!fields || !!exclude?.length;

/** The part of `fields` and `exclude` that applies to the rows that a relation joins. */
export function choiceBelow({ fields, exclude }: FieldChoice, { name }: EntityProperty): FieldChoice {
  const odd = fields?.find((field) => typeof field !== 'string');
  if (odd) throw fieldsBypass(showValue(odd));
  const own = fields && (fields as string[]).filter((field) => field.startsWith(`${name}.`));
  return {
    fields: own?.length ? own.map((field) => field.slice(name.length + 1)) : undefined,
    exclude: exclude && Utils.extractChildElements([...exclude], name),
  };
}

/** Whether a query with these options selects a foreign key. */
export function selectsForeignKey(choice: FieldChoice, prop: EntityProperty): boolean {
  const { name } = prop;
  if (!isPartialChoice(choice)) return true;
  if (isShadowProperty(prop) || prop.embedded) return false;
  const names = (field: unknown) => field === '*' || field === name || String(field).startsWith(`${name}.`);
  return choice.fields ? choice.fields.some(names) : !choice.exclude?.includes(name);
}

const isInline = (prop: EntityProperty) => prop.kind === ReferenceKind.EMBEDDED && !prop.object;

const isSelectable = (prop: EntityProperty) =>
  !isToMany(prop) && !isInverseOne(prop) && !isInline(prop) && !isShadowProperty(prop);

/** The keys of a mapped row: every property whose columns are selected, even if they were selected for another one. */
function rowNamesFor(meta: EntityMetadata, selected: readonly EntityProperty[]): Set<string> {
  const lazy = selected.find((prop) => prop.lazy);
  if (lazy) throw fieldsBypass(`the lazy property '${lazy.name}'`);
  if (!meta.getPrimaryProps().every((prop) => selected.includes(prop) || prop.persist === false))
    throw fieldsBypass('the primary key');
  const columns = new Set(selected.flatMap(({ fieldNames }) => fieldNames ?? []));
  const names = meta.props.flatMap((prop) => {
    const own = isToMany(prop) || isInverseOne(prop) ? [] : (prop.fieldNames ?? []).filter((name) => columns.has(name));
    if (own.length === 0) return [];
    if (own.length < prop.fieldNames.length || prop.lazy || prop.renamedFrom) throw fieldsBypass(`'${prop.name}'`);
    // If a composite foreign key is partly null, the row holds its columns under their own names.
    return [prop.name, ...(own.length > 1 ? own.filter((name) => !propertyOf(meta, name)) : [])];
  });
  return new Set(names);
}

function propsAt(meta: EntityMetadata, prop: EntityProperty, path: readonly string[]): EntityProperty[] {
  if (!isInline(prop)) return isSelectable(prop) ? [prop] : [];
  return Object.entries(prop.embeddedProps)
    .filter(([name]) => path.length === 0 || name === path[0])
    .flatMap(([, inner]) => propsAt(meta, meta.properties[inner.name] ?? inner, path.slice(1)));
}

function namedProps(meta: EntityMetadata, fields: readonly unknown[]): EntityProperty[] {
  const { discriminatorColumn, targetKeys = [] } = meta.root as EntityMetadata & { targetKeys?: string[] };
  const always = [...meta.primaryKeys, ...targetKeys, ...(discriminatorColumn ? [discriminatorColumn] : [])];
  return [...always, ...fields].flatMap((field) => {
    if (field === '*') return meta.props.filter((prop) => isSelectable(prop) && !(prop.lazy && prop.formula));
    const [name, ...path] = typeof field === 'string' ? field.split('.') : [];
    const prop = name === undefined ? undefined : propertyOf(meta, name);
    if (!prop) throw fieldsBypass(showValue(field));
    return propsAt(meta, prop, path);
  });
}

function unexcludedProps(
  meta: EntityMetadata,
  platform: Platform,
  exclude: string[],
  populate: readonly PopulateHint[],
) {
  const has = (prop: EntityProperty) => platform.shouldHaveColumn(prop, populate as never, exclude, false);
  // MikroORM selects formulas and custom types with SQL conversions even if they are excluded.
  const added = (prop: EntityProperty) =>
    !prop.object && (prop.formula || prop.hasConvertToJSValueSQL || prop.hasConvertToDatabaseValueSQL);
  return meta.props.filter((prop) => isSelectable(prop) && !prop.lazy && (has(prop) || added(prop)));
}

function pickProjection(names: ReadonlySet<string>): RowProjection {
  return (row) => {
    const picked: RowData = {};
    for (const name in row) if (names.has(name)) picked[name] = copyColumnValue(row[name]);
    return picked;
  };
}

/** The projection for the rows of the query's root table. */
export function ownProjection(
  { orm }: ReadHost,
  meta: EntityMetadata,
  choice: FieldChoice,
  populate: readonly PopulateHint[],
): RowProjection {
  if (!isPartialChoice(choice)) return copyRowData;
  if (meta.inheritanceType === 'tpt') throw fieldsBypass('table-per-type inheritance');
  const { fields, exclude = [] } = choice;
  const platform = orm.driver.getPlatform();
  const names = rowNamesFor(
    meta,
    fields ? namedProps(meta, fields) : unexcludedProps(meta, platform, [...exclude], populate),
  );
  const joinsOwner = ({ name }: EntityProperty) => !fields?.length || fields.includes(name);
  for (const prop of meta.relations) if (isInverseOne(prop) && joinsOwner(prop)) names.add(prop.name);
  return pickProjection(names);
}

const PARTLY_NULL_KEY = new Bypass('populate', 'a foreign key of a joined row is only partly null', {
  transient: true,
});

interface SelectingDriver {
  shouldHaveColumn?(
    meta: EntityMetadata,
    prop: EntityProperty,
    hints: readonly PopulateHint[],
    ...choice: unknown[]
  ): boolean;
}

function joinedProps(
  driver: SelectingDriver,
  meta: EntityMetadata,
  { fields, exclude }: FieldChoice,
  hints: readonly PopulateHint[],
) {
  const isEmbedded = (path: unknown) => {
    const prop = propertyOf(meta, String(path).split('.')[0]);
    return !!prop && (isInline(prop) || !!prop.embedded);
  };
  // MikroORM's versions differ in how they select parts of a joined embeddable.
  if (!driver.shouldHaveColumn || (fields ?? exclude)?.some(isEmbedded))
    throw fieldsBypass(`a join to ${meta.className}`);
  const has = (prop: EntityProperty) => driver.shouldHaveColumn?.(meta, prop, hints, fields, exclude);
  return meta.props.filter((prop) => isSelectable(prop) && has(prop));
}

/** The projection for the rows of a join. `hints` are the populate hints below that join. */
export function joinedProjection(
  { orm }: ReadHost,
  meta: EntityMetadata,
  choice: FieldChoice,
  hints: readonly PopulateHint[],
): RowProjection {
  const platform = orm.driver.getPlatform();
  const names = isPartialChoice(choice)
    ? rowNamesFor(meta, joinedProps(orm.driver as SelectingDriver, meta, choice, hints))
    : undefined;
  return (row) => {
    const joined = asJoined(meta, platform, row, names);
    if (!joined) throw PARTLY_NULL_KEY;
    return joined;
  };
}
