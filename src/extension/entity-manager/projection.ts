// `fields` and `exclude`: which of a row's values a read gets.
import { type EntityMetadata, type EntityProperty, type Platform, ReferenceKind, Utils } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import { copyColumn, copyData } from '../../base/copy.ts';
import { show } from '../../base/errors.ts';
import type { Data } from '../../base/sql.ts';
import { isInverseOne, isToMany, propertyOf } from '../../mikro-orm/metadata.ts';
import type { Hint } from '../../mikro-orm/populate.ts';
import { isShadow } from '../../tables/properties.ts';
import { asJoined } from './joined-row.ts';
import type { ReadHost } from './read.ts';

/** Makes the copy of a row that MikroORM is given. */
export type Project = (row: Data) => Data;

/** The options, as they apply to one alias. */
export interface Choice {
  readonly fields?: readonly unknown[] | undefined;
  readonly exclude?: readonly string[] | undefined;
}

const refusal = (what: string) =>
  new Bypass('option', `'fields' or 'exclude' needs the database for ${what}`, { remedy: 'Read whole rows' });

export const isPartial = ({ fields, exclude }: Choice) => !!fields || !!exclude?.length;

/** What the options say of the rows that `prop` joins. */
export function choiceBelow({ fields, exclude }: Choice, { name }: EntityProperty): Choice {
  const odd = fields?.find((field) => typeof field !== 'string');
  if (odd) throw refusal(show(odd));
  const own = fields && (fields as string[]).filter((field) => field.startsWith(`${name}.`));
  return {
    fields: own?.length ? own.map((field) => field.slice(name.length + 1)) : undefined,
    exclude: exclude && Utils.extractChildElements([...exclude], name),
  };
}

/** Whether a query with these options selects a foreign key. */
export function selectsKey(choice: Choice, prop: EntityProperty): boolean {
  const { name } = prop;
  if (!isPartial(choice)) return true;
  if (isShadow(prop) || prop.embedded) return false;
  const names = (field: unknown) => field === '*' || field === name || String(field).startsWith(`${name}.`);
  return choice.fields ? choice.fields.some(names) : !choice.exclude?.includes(name);
}

const isInline = (prop: EntityProperty) => prop.kind === ReferenceKind.EMBEDDED && !prop.object;

const isSelectable = (prop: EntityProperty) =>
  !isToMany(prop) && !isInverseOne(prop) && !isInline(prop) && !isShadow(prop);

/** A row has a value for each property whose columns are selected, whichever property they were selected for. */
function namesIn(meta: EntityMetadata, selected: readonly EntityProperty[]): Set<string> {
  const lazy = selected.find((prop) => prop.lazy);
  if (lazy) throw refusal(`the lazy property '${lazy.name}'`);
  if (!meta.getPrimaryProps().every((prop) => selected.includes(prop) || prop.persist === false))
    throw refusal('the primary key');
  const columns = new Set(selected.flatMap(({ fieldNames }) => fieldNames ?? []));
  const names = meta.props.flatMap((prop) => {
    const own = isToMany(prop) || isInverseOne(prop) ? [] : (prop.fieldNames ?? []).filter((name) => columns.has(name));
    if (own.length === 0) return [];
    if (own.length < prop.fieldNames.length || prop.lazy || prop.renamedFrom) throw refusal(`'${prop.name}'`);
    // Where only some of a foreign key's columns are null, the row has those under their own names.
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
    if (!prop) throw refusal(show(field));
    return propsAt(meta, prop, path);
  });
}

function unexcludedProps(meta: EntityMetadata, platform: Platform, exclude: string[], populate: readonly Hint[]) {
  const has = (prop: EntityProperty) => platform.shouldHaveColumn(prop, populate as never, exclude, false);
  // MikroORM selects these whatever is excluded.
  const added = (prop: EntityProperty) =>
    !prop.object && (prop.formula || prop.hasConvertToJSValueSQL || prop.hasConvertToDatabaseValueSQL);
  return meta.props.filter((prop) => isSelectable(prop) && !prop.lazy && (has(prop) || added(prop)));
}

function picking(names: ReadonlySet<string>): Project {
  return (row) => {
    const picked: Data = {};
    for (const name in row) if (names.has(name)) picked[name] = copyColumn(row[name]);
    return picked;
  };
}

/** For the rows of the query's own table. */
export function ownProjection(
  { orm }: ReadHost,
  meta: EntityMetadata,
  choice: Choice,
  populate: readonly Hint[],
): Project {
  if (!isPartial(choice)) return copyData;
  if (meta.inheritanceType === 'tpt') throw refusal('table-per-type inheritance');
  const { fields, exclude = [] } = choice;
  const platform = orm.driver.getPlatform();
  const names = namesIn(
    meta,
    fields ? namedProps(meta, fields) : unexcludedProps(meta, platform, [...exclude], populate),
  );
  const joinsOwner = ({ name }: EntityProperty) => !fields?.length || fields.includes(name);
  for (const prop of meta.relations) if (isInverseOne(prop) && joinsOwner(prop)) names.add(prop.name);
  return picking(names);
}

const UNMAPPED = new Bypass('populate', 'a foreign key of a joined row is only partly null', { passing: true });

interface Selecting {
  shouldHaveColumn?(meta: EntityMetadata, prop: EntityProperty, hints: readonly Hint[], ...choice: unknown[]): boolean;
}

function joinedProps(driver: Selecting, meta: EntityMetadata, { fields, exclude }: Choice, hints: readonly Hint[]) {
  const isEmbedded = (path: unknown) => {
    const prop = propertyOf(meta, String(path).split('.')[0]);
    return !!prop && (isInline(prop) || !!prop.embedded);
  };
  // Each version takes an embeddable apart in a way of its own.
  if (!driver.shouldHaveColumn || (fields ?? exclude)?.some(isEmbedded)) throw refusal(`a join to ${meta.className}`);
  const has = (prop: EntityProperty) => driver.shouldHaveColumn?.(meta, prop, hints, fields, exclude);
  return meta.props.filter((prop) => isSelectable(prop) && has(prop));
}

/** For the rows of a join. `hints` are those below it. */
export function joinedProjection(
  { orm }: ReadHost,
  meta: EntityMetadata,
  choice: Choice,
  hints: readonly Hint[],
): Project {
  const platform = orm.driver.getPlatform();
  const names = isPartial(choice)
    ? namesIn(meta, joinedProps(orm.driver as Selecting, meta, choice, hints))
    : undefined;
  return (row) => {
    const joined = asJoined(meta, platform, row, names);
    if (!joined) throw UNMAPPED;
    return joined;
  };
}
