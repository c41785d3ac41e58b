import type { EntityMetadata, EntityProperty, MikroORM } from '@mikro-orm/core';
import { ReferenceKind } from '@mikro-orm/core';
import type { Bypass } from '../base/bypass.ts';
import { volatileBypass } from '../base/bypass.ts';
import type { Database } from '../database/database.ts';
import type { Expression } from '../database/sql/expression.ts';
import type { Syntax } from '../database/sql/lexer.ts';
import { inheritanceOf } from '../mikro-orm/compat.ts';
import { comparesWithClock, conversionOf, formulaOf, fragmentsIn } from '../mikro-orm/expressions.ts';
import type { UnknownOptions } from '../mikro-orm/mappings.ts';
import { refusePopulating } from '../mikro-orm/mappings.ts';
import {
  allMetadata,
  eachJoin,
  isInverseOne,
  isToMany,
  isToOne,
  propertyOf,
  storageOf,
  tableNamesOf,
  targetsOf,
  unknownProperty,
} from '../mikro-orm/metadata.ts';
import type { PopulateTree } from '../mikro-orm/populate.ts';
import { declaredFilters } from './context/filters.ts';

export interface PlanHost {
  readonly orm: MikroORM;
  readonly database: Pick<Database, 'dialect'>;
  readonly unknownOptions: UnknownOptions;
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

/** Gathers what a table's rows are made from, as its mapping and options are gone through. */
export class Planner {
  readonly populate: string[] = [];
  readonly exclude: string[] = [];
  readonly filtered: Set<EntityMetadata>;
  readonly sources: Set<EntityMetadata>;
  readonly expressions: Expression[] = [];
  relationFilters = false;
  /** The first reason of each kind for which rows cannot be kept. */
  unknownOption: Bypass | undefined = undefined;
  joinOnly: Bypass | undefined = undefined;
  timed: Bypass | undefined = undefined;
  readonly #host: PlanHost;
  readonly #meta: EntityMetadata;
  readonly #syntax: Syntax;

  constructor(host: PlanHost, meta: EntityMetadata) {
    this.filtered = new Set([meta]);
    this.sources = new Set(storageOf(meta));
    this.#host = host;
    this.#meta = meta;
    this.#syntax = host.database.dialect.syntax;
  }

  dependOn(other: EntityMetadata): void {
    for (const table of storageOf(other)) this.sources.add(table);
  }

  /** What the bare rows of `owner` read beyond its own table. `loaded` has the lazy properties that are read too. */
  readRows(owner: EntityMetadata, loaded: PopulateTree): void {
    const { orm, unknownOptions } = this.#host;
    this.unknownOption ??= unknownOptions.inEntity(owner);
    const props = [...owner.props, ...(inheritanceOf(owner) === 'sti' ? owner.root.props : [])];
    for (const prop of props.filter(({ lazy, name }) => !lazy || loaded.has(name))) {
      if (isInverseOne(prop)) for (const target of targetsOf(prop)) this.dependOn(target);
      if (prop.formula) this.#evaluate(formulaOf(owner, prop, this.#syntax));
      else if (prop.hasConvertToJSValueSQL) this.#evaluate(conversionOf(prop, orm.driver.getPlatform(), this.#syntax));
    }
  }

  /** The joins and the raw SQL of a condition or an order. */
  readNode(node: unknown, label: string): void {
    eachJoin(this.#meta, node, this.#join);
    for (const expression of fragmentsIn(this.#meta, node, label, this.#syntax)) this.#evaluate(expression);
  }

  /** A condition or an order among the table's options. */
  readOption(option: string, node: unknown): void {
    checkNames(this.#meta, node, option);
    const label = option.replace(/^\w/, (letter) => letter.toLowerCase());
    this.readNode(node, label);
    if (comparesWithClock(this.#meta, node)) this.timed ??= volatileBypass(label);
  }

  /** Goes through the populated relations of `owner`, and adds the eager ones to `level`. */
  walk(owner: EntityMetadata, level: PopulateTree, prefix: string, above: readonly EntityMetadata[]): void {
    this.readRows(owner, level);
    const addsEager = !above.includes(owner);
    for (const prop of owner.relations) {
      if (prop.eager && isToMany(prop)) this.exclude.push(prefix + prop.name);
      if (!isToOne(prop)) continue;
      if (prop.eager && addsEager && !level.has(prop.name)) level.set(prop.name, new Map());
      this.#reference(prop);
    }
    for (const [name, below] of level) this.#populate(owner.properties[name], below, prefix + name, [...above, owner]);
  }

  readFilters(): void {
    for (const owner of this.filtered) {
      for (const { cond } of declaredFilters(this.#host.orm, owner)) eachJoin(owner, cond, this.#join);
    }
  }

  /** The last of `owners` has the property. */
  #populate(prop: EntityProperty, below: PopulateTree, path: string, owners: readonly EntityMetadata[]): void {
    if (below.size === 0) this.populate.push(path);
    if (isToOne(prop)) this.#join(prop);
    this.joinOnly ??= refusePopulating(owners[owners.length - 1], prop);
    if (prop.targetMeta) this.walk(prop.targetMeta, below, `${path}.`, owners);
  }

  /** MikroORM joins a filtered target even when it is not populated. */
  #reference(prop: EntityProperty): void {
    this.relationFilters ||= prop.filters !== undefined;
    for (const target of targetsOf(prop)) {
      this.filtered.add(target);
      if (declaredFilters(this.#host.orm, target).length > 0) this.dependOn(target);
    }
  }

  readonly #join = (prop: EntityProperty): void => {
    this.relationFilters ||= prop.filters !== undefined;
    const pivot = prop.kind === ReferenceKind.MANY_TO_MANY && prop.pivotEntity;
    if (pivot) this.dependOn(this.#host.orm.getMetadata().get(pivot));
    for (const target of targetsOf(prop)) {
      this.dependOn(target);
      this.filtered.add(target);
    }
  };

  #evaluate(expression: Expression): void {
    this.expressions.push(expression);
    const names = [...expression.access.reads.values()].map(({ name }) => name.toLowerCase());
    if (names.length === 0) return;
    const stored = allMetadata(this.#host.orm).filter((meta) => !meta.embeddable && !meta.virtual && meta.tableName);
    for (const other of stored) if (names.includes(tableNamesOf(other)[0])) this.dependOn(other);
  }
}
