import type { EntityMetadata, EntityProperty } from '@mikro-orm/core';
import { type Bypass, volatileBypass } from '../base/bypass.ts';
import { FinderCacheError } from '../base/errors.ts';
import { getOrInsert } from '../base/maps.ts';
import type { UserExpression } from '../database/sql/user-expression.ts';
import { isToMany, propertyOf, requireMetadata, unknownPropertyError } from '../mikro-orm/metadata.ts';
import type { PopulateTree } from '../mikro-orm/populate-hints.ts';
import { isVolatileExpression } from '../mikro-orm/user-expressions.ts';
import type { LoadSpecHost } from './load-spec-builder.ts';
import { LoadSpecBuilder } from './load-spec-builder.ts';
import type { TableOptions } from './options/options.ts';

/**
 * What a load of one table reads, worked out once from the entity's metadata and options. The fields that start with
 * `row` are about the bare rows, which EntityManager reads use. The others are about the rows that finders return.
 */
export interface LoadSpec {
  readonly populateTree: PopulateTree;
  /** `populateTree` in the form of MikroORM's `populate` option. */
  readonly populate: string[];
  /** The eager collections. A load leaves them out, as shared rows carry no collections. */
  readonly exclude: string[];
  /** The entities whose filters can change what finders see. */
  readonly filtered: readonly EntityMetadata[];
  /** Whether a relation that the load follows has a `filters` option of its own. */
  readonly relationFilters: boolean;
  /** The tables that finders' rows depend on, starting with the entity's own. */
  readonly sources: readonly EntityMetadata[];
  /** Whether a row depends on other rows of its own table, by a join, a formula or `dependsOn`. */
  readonly rereadsOwnTable: boolean;
  /** The tables that the bare rows depend on. */
  readonly rowSources: readonly EntityMetadata[];
  /** The user's SQL, such as formulas, that goes into finders' rows and into the bare rows. */
  readonly expressions: readonly UserExpression[];
  readonly rowExpressions: readonly UserExpression[];
  /** Why finders' rows, or the bare rows, can never be cached. */
  readonly refusal: Bypass | undefined;
  readonly rowRefusal: Bypass | undefined;
  /** Whether a populated relation must be joined, as a separate query for it would give other rows. */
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
    if (!prop) throw unknownPropertyError(meta ?? root, path, `Option 'populate' of ${root.className}`);
    [meta, level] = [prop.targetMeta, getOrInsert(level, name, () => new Map())];
  }
}

function refuseVolatile(expressions: readonly UserExpression[]): Bypass | undefined {
  const volatile = expressions.find(isVolatileExpression);
  return volatile && volatileBypass(volatile.label);
}

export function buildLoadSpec(host: LoadSpecHost, meta: EntityMetadata, options: TableOptions): LoadSpec {
  const tree: PopulateTree = new Map();
  for (const path of options.populate ?? []) addPath(meta, tree, path);
  const builder = new LoadSpecBuilder(host, meta);

  // The bare rows come first, and their part of the spec is copied out here.
  const named = typeof options.dependsOn === 'function' ? options.dependsOn() : (options.dependsOn ?? []);
  for (const entity of named) builder.dependOn(requireMetadata(host.orm, entity, "Option 'dependsOn'", meta.className));
  builder.addBareRows(meta, new Map());
  builder.addConditionOrOrder(meta.orderBy, "the entity's order");
  const rowSources = [...builder.sources];
  const rowExpressions = [...builder.expressions];
  const rowRefusal = builder.unknownOption ?? refuseVolatile(rowExpressions);

  // Finders then add their relations, conditions and order.
  builder.addRelations(meta, tree, '', []);
  builder.addOption("Option 'where'", options.where);
  builder.addOption("Option 'orderBy'", options.orderBy);
  for (const [name, finder] of Object.entries(options.finders ?? {})) {
    if ('where' in finder) builder.addOption(`The 'where' of finder '${name}'`, finder.where);
  }
  builder.addFilterJoins();

  const { populate, exclude, relationFilters, rereadsOwnTable, expressions, joinOnly } = builder;
  return {
    populateTree: tree,
    populate,
    exclude,
    // A relation can hold a copy of its target's metadata, so duplicates are found by class.
    filtered: [...builder.filtered].filter((one, i, all) => all.findIndex((other) => other.class === one.class) === i),
    relationFilters,
    sources: [...builder.sources],
    rereadsOwnTable,
    rowSources,
    expressions,
    rowExpressions,
    refusal: builder.unknownOption ?? joinOnly ?? refuseVolatile(expressions) ?? builder.clockDependent,
    rowRefusal,
    needsJoins: joinOnly !== undefined,
  };
}
