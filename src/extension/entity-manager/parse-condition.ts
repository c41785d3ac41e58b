// Parses the `where` that the driver receives into a predicate, and adds the joins that it needs. Any shape that
// MikroORM treats specially throws a `Bypass`, so that its quirks need not be copied.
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
import { type ComparisonTarget, conditionBypass, parseComparison } from '../../tables/query/parse-operators.ts';
import type { Predicate } from '../../tables/query/predicates.ts';
import { conjunction, disjunction } from '../../tables/query/predicates.ts';
import type { JoinTree } from './join-tree.ts';
import type { JoinedAlias, TableAlias } from './table-alias.ts';
import { CONVERTED_TWICE } from './unsupported-shapes.ts';

export const RAW_SQL = new Bypass('condition', 'the read has raw SQL', { remedy: 'Write it as a plain condition' });

/** The parser's position inside a condition. */
interface ConditionContext {
  readonly tree: JoinTree;
  readonly source: TableAlias;
  /** The enclosing embeddables, outermost first. */
  readonly within: readonly EntityProperty[];
  /** Whether an enclosing `$not` or `$every` applies. Negation is pushed down to the comparisons. */
  readonly negated: boolean;
  /** Whether this is inside `$some`, `$none` or `$every`, where MikroORM applies no filters to joins. */
  readonly subquery: boolean;
  /** Whether the condition comes from a cursor, in which case the query also sorts by its columns. */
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

/** Whether MikroORM writes no SQL for this condition. Inside `$or` or `$not`, that is not the same as true. */
function isVacuous(node: unknown): boolean {
  const empty = ([name, value]: [string, unknown]) => name === '$and' && [value].flat().every(isVacuous);
  return isPlainObject(node) && Object.getOwnPropertySymbols(node).length === 0 && Object.entries(node).every(empty);
}

export function parseCondition(context: ConditionContext, node: unknown): Predicate {
  if (!isPlainObject(node)) throw notUnderstood(node);
  const parts = Reflect.ownKeys(node)
    .filter((name) => name !== '__strict')
    .map((name) => parseEntry(context, name, node[name as string]));
  return context.negated ? disjunction(parts) : conjunction(parts);
}

function parseGroup(context: ConditionContext, operator: string, value: unknown): Predicate {
  const branches = Array.isArray(value) && context.within.length === 0 ? value : undefined;
  if (branches && (operator === '$and' || (operator === '$or' && branches.length > 0 && !branches.some(isVacuous)))) {
    const parts = branches.map((node) => parseCondition(context, node));
    return (operator === '$or') !== context.negated ? disjunction(parts) : conjunction(parts);
  }
  // Below a relation, MikroORM's versions disagree on what `$not` applies to.
  const negates = operator === '$not' && context.source === context.tree.root && context.within.length === 0;
  if (negates && !isVacuous(value)) return parseCondition({ ...context, negated: !context.negated }, value);
  throw notUnderstood({ [operator]: value });
}

function parseEntry(context: ConditionContext, name: string | symbol, value: unknown): Predicate {
  if (typeof name === 'symbol' || isRawKey(name))
    return parseComparison(jsonSubject(context, name), value, context.negated);
  if (name[0] === '$') return parseGroup(context, name, value);
  if (name.includes(COMPOSITE_SEPARATOR)) return parseColumns(context, name, value);
  const prop = embeddedPropertyOf(context.source.meta, context.within, name);
  if (prop && isToMany(prop)) return parseCollection(context, prop, value);
  if (prop && isToOne(prop) && namesProperty(value)) return parseReference(context, prop, value);
  if (prop?.kind === ReferenceKind.EMBEDDED && !prop.array && namesProperty(value)) {
    return parseCondition({ ...context, within: [...context.within, prop] }, value);
  }
  return parseColumns(context, name, value);
}

function jsonSubject({ tree, source, within }: ConditionContext, key: string | symbol): ComparisonTarget {
  const sql = jsonPathOf(key);
  if (sql === undefined) throw RAW_SQL;
  // MikroORM 6 can mistake such a key for the name of a joined column.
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

function parseColumns(context: ConditionContext, name: string, test: unknown): Predicate {
  const { tree, source, within, negated, sorted, subquery } = context;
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

/**
 * Whether a condition or an order names only the target's primary key. MikroORM then uses the foreign key's columns,
 * unless the target is joined for another reason.
 */
export const namesOnlyKey = ({ primaryKeys }: EntityMetadata, node: unknown) =>
  isPlainObject(node) && Reflect.ownKeys(node).every((name) => primaryKeys.includes(name as string));

/** Parses a condition on the rows of a join. A bare value, or an object of operators, compares their primary key. */
export function parseJoinTarget(context: ConditionContext, source: JoinedAlias, node: unknown): Predicate {
  if (source.table.rowsMode) throw conditionBypass(`the condition joins '${source.prop.name}', which is in rows mode`);
  const inner = { ...context, source, within: [] };
  if (namesProperty(node)) return parseCondition(inner, node);
  if (source.meta.compositePK || source.meta.getPrimaryProps()[0].fieldNames.length > 1) throw notUnderstood(node);
  return parseColumns(inner, source.meta.primaryKeys[0], node);
}

function parseReference(context: ConditionContext, prop: EntityProperty, node: unknown): Predicate {
  const { tree, source, within, subquery } = context;
  if (within.length > 0 || namesOnlyKey(prop.targetMeta as EntityMetadata, node))
    throw notUnderstood({ [prop.name]: node });
  const isNew = !source.children.has(prop);
  const joined = tree.followReference(source, prop);
  if (isNew && !subquery) tree.conditionJoins.push(joined);
  return joined.where('joined', parseJoinTarget(context, joined, node));
}

const QUANTIFIERS = ['$some', '$none', '$every'];

function parseCollection(context: ConditionContext, prop: EntityProperty, node: unknown): Predicate {
  const operators = isPlainObject(node) ? Object.keys(node) : [];
  if (!operators.some((name) => QUANTIFIERS.includes(name))) return parseJoinedCollection(context, prop, node);
  const { host, meta, options } = context.tree.read;
  const known = operators.every((name) => QUANTIFIERS.includes(name));
  const schema = host.orm.driver.getSchemaName(meta, options);
  const inSchema = schema && schema !== host.orm.driver.getSchemaName(context.source.meta);
  if (!known || (inSchema && !carriesSchemaToSubqueries(host.orm, context.source.meta, prop))) {
    throw notUnderstood({ [prop.name]: node });
  }
  const parts = operators.map((name) => parseQuantified(context, prop, name, (node as Record<string, unknown>)[name]));
  return context.negated ? disjunction(parts) : conjunction(parts);
}

/** `$every` means "no row for which the condition is false", so a row for which it is unknown (null) passes. */
function parseQuantified(context: ConditionContext, prop: EntityProperty, operator: string, node: unknown): Predicate {
  const { tree, source, negated } = context;
  const first = tree.join(source, prop);
  const target = prop.kind === ReferenceKind.MANY_TO_MANY ? tree.joinPivotTarget(first) : first;
  const inner = { ...context, negated: operator === '$every', subquery: true };
  const anyRow = isPlainObject(node) && Reflect.ownKeys(node).length === 0 && !inner.negated;
  if (!anyRow && isVacuous(node)) throw notUnderstood({ [prop.name]: { [operator]: node } });
  const condition = anyRow
    ? conjunction([])
    : parseJoinTarget(inner, target, Array.isArray(node) ? { $in: node } : node);
  const quantifier = (operator === '$some') !== negated ? 'some' : 'none';
  return first.where(quantifier, target === first ? condition : target.where('some', condition));
}

/**
 * Parses a condition on a collection that has no quantifier: an owner matches if any joined row does. A collection that
 * is named twice is refused, as SQL would require the same row to meet both conditions.
 */
function parseJoinedCollection(context: ConditionContext, prop: EntityProperty, node: unknown): Predicate {
  const { tree, source, subquery } = context;
  const populated = source.children.has(prop);
  const joinedSeparately = tree.read.options._populateWhere === PopulateHint.ALL && namesProperty(node);
  if (source.searchedCollections.has(prop) || (populated && !joinedSeparately) || isVacuous(node))
    throw notUnderstood({ [prop.name]: node });
  source.searchedCollections.add(prop);
  tree.repeatsOwners ||= !subquery;
  const first = tree.join(source, prop);
  const byPivot = prop.kind === ReferenceKind.MANY_TO_MANY;
  if (byPivot && !namesProperty(node)) {
    const key = pivotSidesOf(tree.read.host.orm, prop)?.target as EntityProperty;
    if (key.fieldNames.length > 1) throw notUnderstood({ [prop.name]: node });
    return first.where('joined', parseColumns({ ...context, source: first }, key.name, node));
  }
  const target = byPivot ? tree.joinPivotTarget(first) : first;
  if (!subquery) (namesProperty(node) ? tree.conditionJoins : tree.keyConditionJoins).push(target);
  const condition = parseJoinTarget(context, target, node);
  // MikroORM would resolve a reference below this collection through the populate hint's join instead.
  if (populated && target.children.size > 0) throw notUnderstood({ [prop.name]: node });
  return first.where('joined', byPivot ? target.where('joined', condition) : condition);
}
