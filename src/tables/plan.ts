import { type EntityMetadata, type EntityProperty, type MikroORM, ReferenceKind } from '@mikro-orm/core';
import { type Bypass, volatileBypass } from '../base/bypass.ts';
import { FinderCacheError } from '../base/errors.ts';
import { declaredFilters } from '../context/filters.ts';
import type { Database } from '../database/database.ts';
import type { Expression } from '../database/sql/expression.ts';
import { inheritanceOf } from '../mikro-orm/compat.ts';
import { comparesWithClock, conversionOf, formulaOf, fragmentsIn, isVolatile } from '../mikro-orm/expressions.ts';
import { refusePopulating, type UnknownOptions } from '../mikro-orm/mappings.ts';
import {
  allMetadata,
  eachJoin,
  isInverseOne,
  isToMany,
  isToOne,
  metadataFor,
  propertyOf,
  storageOf,
  tableNamesOf,
  targetsOf,
  unknownProperty,
} from '../mikro-orm/metadata.ts';
import type { PopulateTree } from '../mikro-orm/populate.ts';
import type { TableOptions } from '../options/options.ts';

/** What an entity's metadata and options say about loading it. */
export interface Plan {
  readonly tree: PopulateTree;
  /** `tree` as MikroORM's `populate` option. */
  readonly populate: string[];
  /** Eager collections, which shared rows do not carry. */
  readonly exclude: string[];
  /** The entities whose filters can change what finders see. */
  readonly filtered: readonly EntityMetadata[];
  /** Whether a relation on the way sets filter options of its own. */
  readonly relationFilters: boolean;
  /** The tables that finders' rows depend on, the entity's own first. */
  readonly sources: readonly EntityMetadata[];
  /** The tables that the entity's bare rows depend on. */
  readonly rowSources: readonly EntityMetadata[];
  /** The user's SQL that finders' rows, and that the bare rows, are made with. */
  readonly expressions: readonly Expression[];
  readonly rowExpressions: readonly Expression[];
  /** Why finders' rows, and why the bare rows, can never be kept. */
  readonly refusal: Bypass | undefined;
  readonly rowRefusal: Bypass | undefined;
  /** A populated relation gives other rows by a query of its own than by the join that MikroORM would make. */
  readonly needsJoins: boolean;
}

function addPath(root: EntityMetadata, tree: PopulateTree, path: string): void {
  let [meta, level]: [EntityMetadata | undefined, PopulateTree] = [root, tree];
  for (const name of path.split('.')) {
    const prop: EntityProperty | undefined = meta && propertyOf(meta, name);
    if (prop && isToMany(prop)) {
      const message = `Option 'populate' names the collection '${path}', which shared rows cannot carry. Use findAll() on a finder of ${prop.targetMeta?.className}, or em.findOne().`;
      throw new FinderCacheError('INVALID_OPTION', message, { entity: root.className, value: path });
    }
    if (!prop) throw unknownProperty(meta ?? root, path, `Option 'populate' of ${root.className}`);
    if (!level.has(name)) level.set(name, new Map());
    [meta, level] = [prop.targetMeta, level.get(name) as PopulateTree];
  }
}

/** Checks the top level of a condition or order; MikroORM checks the rest when it runs. */
function checkNames(meta: EntityMetadata, node: unknown, option: string): void {
  for (const item of [node ?? []].flat()) {
    for (const [name, value] of Object.entries(item)) {
      if (['$and', '$or', '$not'].includes(name)) checkNames(meta, value, option);
      else if (/^\w+$/.test(name) && !propertyOf(meta, name)) throw unknownProperty(meta, name, option);
    }
  }
}

function refuseVolatile(expressions: readonly Expression[]): Bypass | undefined {
  const volatile = expressions.find(isVolatile);
  return volatile && volatileBypass(volatile.label);
}

export interface PlanHost {
  readonly orm: MikroORM;
  readonly database: Pick<Database, 'dialect'>;
  readonly unknownOptions: UnknownOptions;
}

export function planTable(
  { orm, database, unknownOptions }: PlanHost,
  meta: EntityMetadata,
  options: TableOptions,
): Plan {
  const { syntax } = database.dialect;
  const tree: PopulateTree = new Map();
  for (const path of options.populate ?? []) addPath(meta, tree, path);

  const populate: string[] = [];
  const exclude: string[] = [];
  const filtered = new Set([meta]);
  const sources = new Set(storageOf(meta));
  let relationFilters = false;
  let unknown: Bypass | undefined;
  let joinOnly: Bypass | undefined;
  const expressions: Expression[] = [];

  const depend = (other: EntityMetadata) => {
    for (const table of storageOf(other)) sources.add(table);
  };
  const join = (prop: EntityProperty) => {
    relationFilters ||= prop.filters !== undefined;
    if (prop.kind === ReferenceKind.MANY_TO_MANY && prop.pivotEntity) depend(orm.getMetadata().get(prop.pivotEntity));
    for (const target of targetsOf(prop)) {
      depend(target);
      filtered.add(target);
    }
  };
  const evaluate = (expression: Expression) => {
    expressions.push(expression);
    const names = [...expression.access.reads.values()].map(({ name }) => name.toLowerCase());
    for (const other of names.length > 0 ? allMetadata(orm) : []) {
      if (!other.embeddable && !other.virtual && other.tableName && names.includes(tableNamesOf(other)[0]))
        depend(other);
    }
  };
  /** What the bare rows of `owner` read beyond its own table. */
  const readRows = (owner: EntityMetadata, loaded: PopulateTree) => {
    unknown ??= unknownOptions.inEntity(owner);
    for (const prop of [...owner.props, ...(inheritanceOf(owner) === 'sti' ? owner.root.props : [])]) {
      if (prop.lazy && !loaded.has(prop.name)) continue;
      if (isInverseOne(prop)) targetsOf(prop).forEach(depend);
      if (prop.formula) evaluate(formulaOf(owner, prop, syntax));
      else if (prop.hasConvertToJSValueSQL) evaluate(conversionOf(prop, orm.driver.getPlatform(), syntax));
    }
  };
  const walk = (owner: EntityMetadata, level: PopulateTree, prefix: string, above: EntityMetadata[]) => {
    readRows(owner, level);
    for (const prop of owner.relations) {
      if (prop.eager && isToMany(prop)) exclude.push(prefix + prop.name);
      if (!isToOne(prop)) continue;
      if (prop.eager && !level.has(prop.name) && !above.includes(owner)) level.set(prop.name, new Map());
      relationFilters ||= prop.filters !== undefined;
      // MikroORM joins a filtered target even when it is not populated.
      for (const target of targetsOf(prop)) {
        filtered.add(target);
        if (declaredFilters(orm, target).length > 0) depend(target);
      }
    }
    for (const [name, below] of level) {
      const prop = owner.properties[name];
      if (below.size === 0) populate.push(prefix + name);
      if (isToOne(prop)) join(prop);
      joinOnly ??= refusePopulating(owner, prop);
      if (prop.targetMeta) walk(prop.targetMeta, below, `${prefix}${name}.`, [...above, owner]);
    }
  };

  const named = typeof options.dependsOn === 'function' ? options.dependsOn() : (options.dependsOn ?? []);
  for (const entity of named) depend(metadataFor(orm, entity, "Option 'dependsOn'", meta.className));
  readRows(meta, new Map());
  eachJoin(meta, meta.orderBy, join);
  fragmentsIn(meta, meta.orderBy, "the entity's order", syntax).forEach(evaluate);
  const rowSources = [...sources];
  const rowExpressions = [...expressions];
  const rowRefusal = unknown ?? refuseVolatile(rowExpressions);
  let timed: Bypass | undefined;

  walk(meta, tree, '', []);
  const conditions = Object.entries(options.finders ?? {}).map(([name, finder]) => [
    `The 'where' of finder '${name}'`,
    'where' in finder ? finder.where : undefined,
  ]);
  for (const [option, node] of [
    ["Option 'where'", options.where],
    ["Option 'orderBy'", options.orderBy],
    ...conditions,
  ]) {
    checkNames(meta, node, option as string);
    eachJoin(meta, node, join);
    const label = (option as string).replace(/^\w/, (letter) => letter.toLowerCase());
    fragmentsIn(meta, node, label, syntax).forEach(evaluate);
    if (comparesWithClock(meta, node)) timed ??= volatileBypass(label);
  }
  for (const owner of filtered) {
    for (const { cond } of declaredFilters(orm, owner)) eachJoin(owner, cond, join);
  }
  return {
    tree,
    populate,
    exclude,
    filtered: [...filtered],
    relationFilters,
    sources: [...sources],
    rowSources,
    expressions,
    rowExpressions,
    refusal: unknown ?? joinOnly ?? refuseVolatile(expressions) ?? timed,
    rowRefusal,
    needsJoins: joinOnly !== undefined,
  };
}
