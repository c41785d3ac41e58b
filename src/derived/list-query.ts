import { type EntityManager, type EntityMetadata, helper, Reference, Utils, ValidationError } from '@mikro-orm/core';
import { ADD_DEPENDENCY_REMEDY, Bypass, volatileBypass } from '../base/bypass.ts';
import { type CastResult, type Codec, castKey, NO_MATCH } from '../base/column-types/codec.ts';
import type { CodecLookup } from '../base/column-types/key-field.ts';
import { primaryKeyText } from '../base/structural-key.ts';
import type { SqlSyntax } from '../database/sql/lexer.ts';
import { callsRoutine } from '../database/sql/user-expression.ts';
import { orderEndingWithKey } from '../extension/entity-manager/page.ts';
import { type EntityInstance, metaOf } from '../mikro-orm/entity.ts';
import { forEachJoin, relationTargetsOf, tableNamesOf } from '../mikro-orm/metadata.ts';
import { comparesWithClock, rawExpressionsIn } from '../mikro-orm/user-expressions.ts';
import { ColumnCodecs } from '../tables/column-codecs.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { isEntityOrRef } from './call-keys.ts';
import type { FunctionDependencies } from './function-dependencies.ts';
import type { PageOptions } from './types.ts';

/** One key's values in the rows of a list. `casts` is undefined if only the database can compare some of them. */
interface MemberIndex {
  readonly codecs: readonly Codec[];
  readonly casts: ReadonlySet<CastResult> | undefined;
}

/** The cached value of a `memoList`: the primary keys of one query's rows, and an index of them for `has`. */
export class KeyList {
  /** The primary keys in the list's order, in the form from which `ListQuery` makes a condition. */
  readonly keys: readonly unknown[];
  readonly #members: ReadonlyMap<KeySpec, MemberIndex>;

  constructor(keys: readonly unknown[], members: ReadonlyMap<KeySpec, MemberIndex>) {
    this.keys = keys;
    this.#members = members;
  }

  get size(): number {
    return this.keys.length;
  }

  /** Whether a row of the list has these column values. Undefined if only the database can compare them. */
  has(spec: KeySpec, values: readonly unknown[]): boolean | undefined {
    const { codecs, casts } = this.#members.get(spec) as MemberIndex;
    const cast = castKey(codecs, values);
    if (cast === NO_MATCH || this.size === 0) return false;
    return typeof cast === 'symbol' ? undefined : casts?.has(cast);
  }
}

function indexMembers(rows: readonly EntityInstance[], spec: KeySpec, codecsOf: CodecLookup): MemberIndex {
  const codecs = spec.fields.map(codecsOf);
  const keys = rows.map((row) => spec.toColumnValues(spec.names.length > 1 ? row : row[spec.names[0]]));
  const casts = keys.flatMap((values) => (values ? castKey(codecs, values) : []));
  return { codecs, casts: casts.some((cast) => typeof cast === 'symbol') ? undefined : new Set(casts) };
}

const VOLATILE_RAW_SQL = new Bypass('volatile', 'raw SQL in the condition may change while its tables do not', {
  remedy: 'Write it as a plain condition',
});

const UNKNOWN_TYPE = new Bypass('condition', "a row's type is not one that its relation maps", {
  remedy: "Delete such rows, or leave them out in the list's condition",
});

/** Runs the queries of a `memoList` in one ORM: the one that reads a list's keys, and those that load a page of it. */
export class ListQuery {
  readonly #meta: EntityMetadata;
  readonly #sourceNames: readonly string[];
  readonly #syntax: SqlSyntax;
  readonly #orderBy: object[];
  readonly #primary: KeySpec;
  readonly #member: KeySpec;
  readonly #declaredCodecs: CodecLookup;

  constructor(dependencies: FunctionDependencies, orderBy: object | undefined, member: string | undefined) {
    const { meta } = dependencies;
    this.#meta = meta;
    this.#syntax = dependencies.dialect.syntax;
    this.#sourceNames = dependencies.sourceNames;
    this.#orderBy = orderEndingWithKey(meta, orderBy ?? meta.orderBy, 'asc');
    this.#primary = dependencies.keySpec(meta, meta.primaryKeys, 'member');
    this.#member = member ? dependencies.keySpec(meta, [member], 'member') : this.#primary;
    this.#declaredCodecs = new ColumnCodecs(meta, dependencies.dialect).codecs();
  }

  /**
   * Reads the keys of the rows that meet `where`. Throws a `Bypass` if there are too many, or they could change without
   * a write to the list's tables.
   */
  async loadKeys(
    em: EntityManager,
    where: object,
    args: readonly unknown[],
    codecs: CodecLookup,
    maxRows: number,
  ): Promise<KeyList> {
    this.#requireStable(where, args);
    const specs = [...new Set([this.#primary, this.#member])];
    const fields = [...new Set(specs.flatMap(({ names }) => names))];
    const rows = await this.#find(em, where, { fields, orderBy: Utils.copy(this.#orderBy), limit: maxRows + 1 }).catch(
      (error) => {
        // Counting such a row works, but MikroORM cannot load its member.
        throw error instanceof ValidationError && error.message.startsWith('Unknown discriminator')
          ? UNKNOWN_TYPE
          : error;
      },
    );
    if (rows.length > maxRows) {
      const remedy = "Raise 'maxRows', or narrow the condition";
      throw new Bypass('max-rows', `the list has more than ${maxRows} rows`, { remedy });
    }
    const keys = rows.map((row) => this.#keyOf(row));
    return new KeyList(keys, new Map(specs.map((spec) => [spec, indexMembers(rows, spec, codecs)])));
  }

  /**
   * Turns the argument of `has` into column values for memory, and a condition for SQL. Undefined if no row can match.
   * An entity of the list's own class is matched by its primary key, unless `member` refers to that class.
   */
  membershipTest(given: unknown) {
    const { root } = this.#meta;
    const isRow = isEntityOrRef(given) && metaOf(Reference.unwrapReference(given)).root.class === root.class;
    const spec = isRow && !this.#member.refersTo(given) ? this.#primary : this.#member;
    const values = spec.toColumnValues(given);
    if (!values || castKey(spec.fields.map(this.#declaredCodecs), values) === NO_MATCH) return undefined;
    if (spec.isPolymorphic) return { spec, values, condition: this.#columnsCondition(spec, [values]) };
    const byKey = isRow && spec === this.#primary;
    return {
      spec,
      values,
      condition: byKey ? this.#keysCondition([this.#keyOf(Reference.unwrapReference(given))]) : spec.describe(given),
    };
  }

  /** Loads a page by the keys in `list`, or with a plain limit and offset if there is no cached list. */
  async loadPage(
    em: EntityManager,
    where: object,
    list: KeyList | undefined,
    options: PageOptions<object>,
  ): Promise<object[]> {
    const { offset = 0, limit, ...rest } = options;
    if (limit === 0) return [];
    if (!list) {
      // Not every database takes an offset without a limit.
      const window = { offset, limit: limit ?? 2 ** 31 - 1 };
      return this.#find(em, where, { ...rest, ...window, orderBy: Utils.copy(this.#orderBy) });
    }
    const keys = list.keys.slice(offset, limit && offset + limit);
    const found = new Map<string, object>();
    for (let from = 0; from < keys.length; from += this.#primary.keysPerStatement) {
      // The condition is applied again, as a row may have left the list since it was cached, and now be another
      // owner's.
      const slice = { $and: [where, this.#keysCondition(keys.slice(from, from + this.#primary.keysPerStatement))] };
      for (const row of await this.#find(em, slice, { ...rest })) found.set(primaryKeyText(this.#keyOf(row)), row);
    }
    return keys.flatMap((key) => found.get(primaryKeyText(key)) ?? []);
  }

  /** MikroORM's own form of a primary key leaves out the type of a polymorphic relation, so that goes by columns. */
  #keyOf(row: object): unknown {
    return this.#primary.isPolymorphic ? this.#primary.toColumnValues(row) : helper(row).getPrimaryKey();
  }

  #columnsCondition(spec: KeySpec, keys: readonly unknown[]): object {
    return spec.conditionFor(keys as unknown[][], spec.fields.map(this.#declaredCodecs));
  }

  #keysCondition(keys: readonly unknown[]): object {
    if (this.#primary.isPolymorphic) return this.#columnsCondition(this.#primary, keys);
    const [name] = this.#meta.primaryKeys;
    if (this.#primary.fields.length === 1) return { [name]: { $in: keys } };
    return { $or: keys.map((key) => (this.#meta.compositePK ? Utils.copy(key) : { [name]: Utils.copy(key) })) };
  }

  #find(em: EntityManager, where: object, options: object): Promise<EntityInstance[]> {
    return em.find(this.#meta.class, where, options) as Promise<EntityInstance[]>;
  }

  /** Throws a `Bypass` unless the rows that meet the condition can change only when one of the list's tables does. */
  #requireStable(where: object, args: readonly unknown[]): void {
    const undeclared = this.#undeclaredJoinIn(where);
    if (undeclared)
      throw new Bypass('condition', `the condition reads ${undeclared}`, { remedy: ADD_DEPENDENCY_REMEDY });
    if (comparesWithClock(this.#meta, where, args)) throw volatileBypass('the condition');
    if (!this.#hasOnlyStableSql(where)) throw VOLATILE_RAW_SQL;
  }

  #hasOnlyStableSql(where: object): boolean {
    return rawExpressionsIn(this.#meta, where, 'the condition', this.#syntax).every(
      (expression) =>
        !expression.access.volatile &&
        !callsRoutine(expression) &&
        [...expression.access.reads.values()].every(({ name }) => this.#sourceNames.includes(name.toLowerCase())),
    );
  }

  /** Names an entity or a pivot table that the condition joins and the list does not depend on, if there is one. */
  #undeclaredJoinIn(where: object): string | undefined {
    const isSource = (table: string) => this.#sourceNames.includes(table);
    let found: string | undefined;
    forEachJoin(this.#meta, where, (prop) => {
      const pivot = prop.pivotTable?.toLowerCase().replace(/.*\./, '');
      if (pivot && !isSource(pivot)) found ??= `'${prop.pivotTable}'`;
      found ??= relationTargetsOf(prop).find((meta) => !isSource(tableNamesOf(meta)[0]))?.className;
    });
    return found;
  }
}
