// A condition, as the driver gets it. What MikroORM would write in a way of its own is left to it, by a `Bypass`.
import { type EntityMetadata, type EntityProperty, PopulateHint, ReferenceKind, raw } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import { showValue } from '../../base/errors.ts';
import { isPlainObject } from '../../base/structural-key.ts';
import { carriesSchemaToSubqueries } from '../../mikro-orm/compat.ts';
import { changesIfConvertedTwice, pivotSidesOf } from '../../mikro-orm/mappings.ts';
import { isToMany, isToOne, namesProperty } from '../../mikro-orm/metadata.ts';
import { isRawKey, jsonPathOf } from '../../mikro-orm/raw-fragments.ts';
import {
  allowsDatabasePredicate,
  COMPOSITE_SEPARATOR,
  embeddedPropertyOf,
  isPlainColumn,
  isShadowProperty,
} from '../../tables/comparable-properties.ts';
import { type ComparisonTarget, conditionBypass, parseComparison } from '../../tables/parse-operators.ts';
import type { Predicate } from '../../tables/query/predicates.ts';
import { conjunction, disjunction } from '../../tables/query/predicates.ts';
import type { JoinTree } from './join-tree.ts';
import type { JoinedAlias, TableAlias } from './table-alias.ts';
import { CONVERTED_TWICE } from './unsupported-shapes.ts';

export const RAW_SQL = new Bypass('condition', 'the read has raw SQL', { remedy: 'Write it as a plain condition' });

/** Where in a condition a part of it stands. */
export interface ConditionContext {
  readonly tree: JoinTree;
  readonly source: TableAlias;
  /** The embeddables that it is in, the outermost first. */
  readonly within: readonly EntityProperty[];
  readonly negated: boolean;
  /** In `$some` and its like, where no filter applies to a join. */
  readonly subquery: boolean;
  /** It is a cursor's, so the query sorts by its columns. */
  readonly sorted: boolean;
}

export const conditionContext = (tree: JoinTree, source: TableAlias = tree.root): ConditionContext => ({
  tree,
  source,
  within: [],
  negated: false,
  subquery: false,
  sorted: false,
});

const notUnderstood = (node: unknown) => conditionBypass(`the condition ${showValue(node)} is not understood`);

/** MikroORM writes nothing for it, which in a group is not the same as true. */
function isVacuous(node: unknown): boolean {
  const empty = ([name, value]: [string, unknown]) => name === '$and' && [value].flat().every(isVacuous);
  return isPlainObject(node) && Object.getOwnPropertySymbols(node).length === 0 && Object.entries(node).every(empty);
}

export function parseCondition(place: ConditionContext, node: unknown): Predicate {
  if (!isPlainObject(node)) throw notUnderstood(node);
  const parts = Reflect.ownKeys(node)
    .filter((name) => name !== '__strict')
    .map((name) => parseEntry(place, name, node[name as string]));
  return place.negated ? disjunction(parts) : conjunction(parts);
}

function parseGroup(place: ConditionContext, operator: string, value: unknown): Predicate {
  const branches = Array.isArray(value) && place.within.length === 0 ? value : undefined;
  if (branches && (operator === '$and' || (operator === '$or' && branches.length > 0 && !branches.some(isVacuous)))) {
    const parts = branches.map((node) => parseCondition(place, node));
    return (operator === '$or') !== place.negated ? disjunction(parts) : conjunction(parts);
  }
  // Below a relation, each version has its own idea of what `$not` applies to.
  const negates = operator === '$not' && place.source === place.tree.root && place.within.length === 0;
  if (negates && !isVacuous(value)) return parseCondition({ ...place, negated: !place.negated }, value);
  throw notUnderstood({ [operator]: value });
}

function parseEntry(place: ConditionContext, name: string | symbol, value: unknown): Predicate {
  if (typeof name === 'symbol' || isRawKey(name))
    return parseComparison(jsonSubject(place, name), value, place.negated);
  if (name[0] === '$') return parseGroup(place, name, value);
  if (name.includes(COMPOSITE_SEPARATOR)) return parseColumns(place, name, value);
  const prop = embeddedPropertyOf(place.source.meta, place.within, name);
  if (prop && isToMany(prop)) return parseCollection(place, prop, value);
  if (prop && isToOne(prop) && namesProperty(value)) return parseReference(place, prop, value);
  if (prop?.kind === ReferenceKind.EMBEDDED && !prop.array && namesProperty(value)) {
    return parseCondition({ ...place, within: [...place.within, prop] }, value);
  }
  return parseColumns(place, name, value);
}

function jsonSubject({ tree, source, within }: ConditionContext, key: string | symbol): ComparisonTarget {
  const sql = jsonPathOf(key);
  if (sql === undefined) throw RAW_SQL;
  // Version 6 can take such a key for the name of a joined column.
  const misread = typeof key === 'string' && source !== tree.root;
  if (within.length > 0 || misread) throw conditionBypass('a path into JSON stands in an embeddable or a relation');
  return {
    source,
    name: sql,
    prop: undefined,
    spec: undefined,
    sorted: false,
    where: (test) => ({ [raw(sql)]: test }),
  };
}

function parseColumns(place: ConditionContext, name: string, test: unknown): Predicate {
  const { tree, source, within, negated, sorted, subquery } = place;
  const { meta, table } = source;
  const props = name.split(COMPOSITE_SEPARATOR).map((part) => embeddedPropertyOf(meta, within, part));
  if (!table || !props.every(allowsDatabasePredicate)) throw conditionBypass(`'${name}' is not a plain column`);
  const plain = props.every((prop) => isPlainColumn(prop, meta));
  if (!plain && props.some((prop) => isShadowProperty(prop) && !prop.object)) {
    throw conditionBypass(`'${name}' is not a plain column`);
  }
  if (props.some(changesIfConvertedTwice)) {
    if (subquery) throw CONVERTED_TWICE;
    tree.hasConvertedValue = true;
  }
  for (const prop of props) tree.noteComparison(source, prop);
  const path = [...within.map((prop) => prop.embedded?.[1] ?? prop.name), name];
  const subject: ComparisonTarget = {
    source,
    name: path.join('.'),
    prop: props[0],
    spec: plain ? table.keys.forColumns(props.map((prop) => prop.name)) : undefined,
    sorted,
    where: (given) => path.reduceRight((inner, key) => ({ [key]: inner }), given) as object,
  };
  return parseComparison(subject, test, negated);
}

/** With its key alone, MikroORM compares the foreign key's columns, unless the target is joined for another reason. */
export const namesOnlyKey = ({ primaryKeys }: EntityMetadata, node: unknown) =>
  isPlainObject(node) && Reflect.ownKeys(node).every((name) => primaryKeys.includes(name as string));

/** A condition on the rows of a join. A bare value, or operators, compare their key. */
export function parseJoinTarget(place: ConditionContext, source: JoinedAlias, node: unknown): Predicate {
  if (source.table.rowsMode) throw conditionBypass(`the condition joins '${source.prop.name}', which is in rows mode`);
  const inner = { ...place, source, within: [] };
  if (namesProperty(node)) return parseCondition(inner, node);
  if (source.meta.compositePK || source.meta.getPrimaryProps()[0].fieldNames.length > 1) throw notUnderstood(node);
  return parseColumns(inner, source.meta.primaryKeys[0], node);
}

function parseReference(place: ConditionContext, prop: EntityProperty, node: unknown): Predicate {
  const { tree, source, within, subquery } = place;
  if (within.length > 0 || namesOnlyKey(prop.targetMeta as EntityMetadata, node))
    throw notUnderstood({ [prop.name]: node });
  const isNew = !source.children.has(prop);
  const joined = tree.followReference(source, prop);
  if (isNew && !subquery) tree.conditionJoins.push(joined);
  return joined.where('joined', parseJoinTarget(place, joined, node));
}

const QUANTIFIERS = ['$some', '$none', '$every'];

function parseCollection(place: ConditionContext, prop: EntityProperty, node: unknown): Predicate {
  const operators = isPlainObject(node) ? Object.keys(node) : [];
  if (!operators.some((name) => QUANTIFIERS.includes(name))) return parseJoinedCollection(place, prop, node);
  const { host, meta, options } = place.tree.read;
  const known = operators.every((name) => QUANTIFIERS.includes(name));
  const schema = host.orm.driver.getSchemaName(meta, options);
  const inSchema = schema && schema !== host.orm.driver.getSchemaName(place.source.meta);
  if (!known || (inSchema && !carriesSchemaToSubqueries(host.orm, place.source.meta, prop))) {
    throw notUnderstood({ [prop.name]: node });
  }
  const parts = operators.map((name) => parseQuantified(place, prop, name, (node as Record<string, unknown>)[name]));
  return place.negated ? disjunction(parts) : conjunction(parts);
}

/** `$every` is "none for which it is false", so a row for which it is unknown passes. */
function parseQuantified(place: ConditionContext, prop: EntityProperty, operator: string, node: unknown): Predicate {
  const { tree, source, negated } = place;
  const first = tree.join(source, prop);
  const target = prop.kind === ReferenceKind.MANY_TO_MANY ? tree.joinPivotTarget(first) : first;
  const inner = { ...place, negated: operator === '$every', subquery: true };
  const anyRow = isPlainObject(node) && Reflect.ownKeys(node).length === 0 && !inner.negated;
  if (!anyRow && isVacuous(node)) throw notUnderstood({ [prop.name]: { [operator]: node } });
  const condition = anyRow
    ? conjunction([])
    : parseJoinTarget(inner, target, Array.isArray(node) ? { $in: node } : node);
  const quantifier = (operator === '$some') !== negated ? 'some' : 'none';
  return first.where(quantifier, target === first ? condition : target.where('some', condition));
}

/** An owner meets it if any one of its joined rows does. Named twice, both would have to be the same row. */
function parseJoinedCollection(place: ConditionContext, prop: EntityProperty, node: unknown): Predicate {
  const { tree, source, subquery } = place;
  const populated = source.children.has(prop);
  const apart = tree.read.options._populateWhere === PopulateHint.ALL && namesProperty(node);
  if (source.searchedCollections.has(prop) || (populated && !apart) || isVacuous(node))
    throw notUnderstood({ [prop.name]: node });
  source.searchedCollections.add(prop);
  tree.repeatsOwners ||= !subquery;
  const first = tree.join(source, prop);
  const byPivot = prop.kind === ReferenceKind.MANY_TO_MANY;
  if (byPivot && !namesProperty(node)) {
    const key = pivotSidesOf(tree.read.host.orm, prop)?.target as EntityProperty;
    if (key.fieldNames.length > 1) throw notUnderstood({ [prop.name]: node });
    return first.where('joined', parseColumns({ ...place, source: first }, key.name, node));
  }
  const target = byPivot ? tree.joinPivotTarget(first) : first;
  if (!subquery) (namesProperty(node) ? tree.conditionJoins : tree.keyConditionJoins).push(target);
  const condition = parseJoinTarget(place, target, node);
  // A reference below it would be taken from the hint's join.
  if (populated && target.children.size > 0) throw notUnderstood({ [prop.name]: node });
  return first.where('joined', byPivot ? target.where('joined', condition) : condition);
}
