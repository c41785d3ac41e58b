import type { EntityMetadata, EntityProperty, MikroORM } from '@mikro-orm/core';
import { ReferenceKind } from '@mikro-orm/core';
import type { Bypass } from '../base/bypass.ts';
import { volatileBypass } from '../base/bypass.ts';
import type { PrimaryDatabase } from '../database/primary-database.ts';
import type { SqlSyntax } from '../database/sql/lexer.ts';
import type { UserExpression } from '../database/sql/user-expression.ts';
import { inheritanceOf } from '../mikro-orm/compat.ts';
import type { MappingOptionChecker } from '../mikro-orm/mappings.ts';
import { bypassForPopulating } from '../mikro-orm/mappings.ts';
import {
  allMetadata,
  forEachJoin,
  isInverseOne,
  isToMany,
  isToOne,
  propertyOf,
  relationTargetsOf,
  storageEntitiesOf,
  tableNamesOf,
  unknownPropertyError,
} from '../mikro-orm/metadata.ts';
import type { PopulateTree } from '../mikro-orm/populate-hints.ts';
import {
  comparesWithClock,
  conversionExpression,
  formulaExpression,
  rawExpressionsIn,
} from '../mikro-orm/user-expressions.ts';
import { declaredFilters } from './context/filters.ts';

export interface LoadSpecHost {
  readonly orm: MikroORM;
  readonly database: Pick<PrimaryDatabase, 'dialect'>;
  readonly unknownOptions: MappingOptionChecker;
}

/** Checks the property names at the top level of a condition or order. MikroORM checks the rest when the query runs. */
function checkNames(meta: EntityMetadata, node: unknown, option: string): void {
  for (const item of [node ?? []].flat()) {
    for (const [name, value] of Object.entries(item)) {
      if (['$and', '$or', '$not'].includes(name)) checkNames(meta, value, option);
      else if (/^\w+$/.test(name) && !propertyOf(meta, name)) throw unknownPropertyError(meta, name, option);
    }
  }
}

/** Goes through a table's mapping and options, and collects the tables, relations and SQL that its rows depend on. */
export class LoadSpecBuilder {
  readonly populate: string[] = [];
  readonly exclude: string[] = [];
  readonly filtered: Set<EntityMetadata>;
  readonly sources: Set<EntityMetadata>;
  readonly expressions: UserExpression[] = [];
  relationFilters = false;
  rereadsOwnTable = false;
  /** Each of these three is the first reason of its kind for which the rows cannot be cached. */
  unknownOption: Bypass | undefined = undefined;
  joinOnly: Bypass | undefined = undefined;
  clockDependent: Bypass | undefined = undefined;
  readonly #host: LoadSpecHost;
  readonly #meta: EntityMetadata;
  readonly #syntax: SqlSyntax;

  constructor(host: LoadSpecHost, meta: EntityMetadata) {
    this.filtered = new Set([meta]);
    this.sources = new Set(storageEntitiesOf(meta));
    this.#host = host;
    this.#meta = meta;
    this.#syntax = host.database.dialect.syntax;
  }

  dependOn(other: EntityMetadata): void {
    for (const table of storageEntitiesOf(other)) this.sources.add(table);
    this.rereadsOwnTable ||= tableNamesOf(other).includes(tableNamesOf(this.#meta)[0]);
  }

  /** Adds what the bare rows of `owner` read beyond its own table. `loaded` names the lazy properties that are read. */
  addBareRows(owner: EntityMetadata, loaded: PopulateTree): void {
    const { orm, unknownOptions } = this.#host;
    this.unknownOption ??= unknownOptions.bypassForEntity(owner);
    const props = [...owner.props, ...(inheritanceOf(owner) === 'sti' ? owner.root.props : [])];
    for (const prop of props.filter(({ lazy, name }) => !lazy || loaded.has(name))) {
      if (isInverseOne(prop)) for (const target of relationTargetsOf(prop)) this.dependOn(target);
      if (prop.formula) this.#addExpression(formulaExpression(owner, prop, this.#syntax));
      else if (prop.hasConvertToJSValueSQL)
        this.#addExpression(conversionExpression(prop, orm.driver.getPlatform(), this.#syntax));
    }
  }

  /** Adds the joins and the raw SQL of a condition or an order. */
  addConditionOrOrder(node: unknown, label: string): void {
    forEachJoin(this.#meta, node, this.#addJoin);
    for (const expression of rawExpressionsIn(this.#meta, node, label, this.#syntax)) this.#addExpression(expression);
  }

  /** Checks and adds a condition or an order from the table's options. `option` names it in messages. */
  addOption(option: string, node: unknown): void {
    checkNames(this.#meta, node, option);
    const label = option.replace(/^\w/, (letter) => letter.toLowerCase());
    this.addConditionOrOrder(node, label);
    if (comparesWithClock(this.#meta, node)) this.clockDependent ??= volatileBypass(label);
  }

  /** Adds the relations of `owner` that `level` populates, after putting its eager to-one relations into `level`. */
  addRelations(owner: EntityMetadata, level: PopulateTree, prefix: string, above: readonly EntityMetadata[]): void {
    this.addBareRows(owner, level);
    const addsEager = !above.includes(owner);
    for (const prop of owner.relations) {
      if (prop.eager && isToMany(prop)) this.exclude.push(prefix + prop.name);
      if (!isToOne(prop)) continue;
      if (prop.eager && addsEager && !level.has(prop.name)) level.set(prop.name, new Map());
      this.#addReference(prop);
    }
    for (const [name, below] of level)
      this.#addPopulated(owner.properties[name], below, prefix + name, [...above, owner]);
  }

  /** Adds the tables that the filters' own conditions join. */
  addFilterJoins(): void {
    for (const owner of this.filtered) {
      for (const { cond } of declaredFilters(this.#host.orm, owner)) forEachJoin(owner, cond, this.#addJoin);
    }
  }

  /** Adds one populated property, which belongs to the last entity of `owners`. */
  #addPopulated(prop: EntityProperty, below: PopulateTree, path: string, owners: readonly EntityMetadata[]): void {
    if (below.size === 0) this.populate.push(path);
    if (isToOne(prop)) this.#addJoin(prop);
    this.joinOnly ??= bypassForPopulating(owners[owners.length - 1], prop);
    if (prop.targetMeta) this.addRelations(prop.targetMeta, below, `${path}.`, owners);
  }

  /** MikroORM joins a target that has filters even when the relation is not populated, so the rows depend on it. */
  #addReference(prop: EntityProperty): void {
    this.relationFilters ||= prop.filters !== undefined;
    for (const target of relationTargetsOf(prop)) {
      this.filtered.add(target);
      if (declaredFilters(this.#host.orm, target).length > 0) this.dependOn(target);
    }
  }

  readonly #addJoin = (prop: EntityProperty): void => {
    this.relationFilters ||= prop.filters !== undefined;
    const pivot = prop.kind === ReferenceKind.MANY_TO_MANY && prop.pivotEntity;
    if (pivot) this.dependOn(this.#host.orm.getMetadata().get(pivot));
    for (const target of relationTargetsOf(prop)) {
      this.dependOn(target);
      this.filtered.add(target);
    }
  };

  /** Adds a piece of the user's SQL, and the entities whose tables it reads. */
  #addExpression(expression: UserExpression): void {
    this.expressions.push(expression);
    const names = [...expression.access.reads.values()].map(({ name }) => name.toLowerCase());
    if (names.length === 0) return;
    const stored = allMetadata(this.#host.orm).filter((meta) => !meta.embeddable && !meta.virtual && meta.tableName);
    for (const other of stored) if (names.includes(tableNamesOf(other)[0])) this.dependOn(other);
  }
}
