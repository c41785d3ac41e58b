// Has MikroORM's QueryBuilder write the SQL for the rows that `em.find` would give, filters included. The statement is
// then split into parts, from which measures build their own statements.
import { randomUUID } from 'node:crypto';
import { type EntityMetadata, type EntityProperty, raw } from '@mikro-orm/core';
import { SqlFragment, verbatimSql } from '../base/sql-fragment.ts';
import { compileQueryBuilder, internalEntityName, joinedFilters } from './compat.ts';
import type { OrmInternal } from './internals.ts';
import { isToOne } from './metadata.ts';
import type { PopulateHint } from './populate-hints.ts';
import { copyCondition } from './raw-fragments.ts';
import type { StatementRunner } from './statement-runner.ts';

/** One of a property's columns, or the property's formula. */
export interface PropertyColumn {
  readonly prop: EntityProperty;
  readonly index: number;
}

export const propertyColumnsOf = (prop: EntityProperty): PropertyColumn[] =>
  prop.fieldNames.map((_, index) => ({ prop, index }));

export const keyColumnsOf = (meta: EntityMetadata): PropertyColumn[] =>
  meta.getPrimaryProps().flatMap(propertyColumnsOf);

export interface FindSqlOptions {
  readonly where?: unknown;
  readonly orderBy?: readonly object[] | undefined;
  /** The `filters` option of `em.find`. */
  readonly filters: unknown;
  /** Leaves out the joins by which the filters of referenced entities can hide a row. */
  readonly asReference?: boolean;
}

/** The parts of the statement that `em.find` would send. */
export interface FindSql {
  /** The table, with its alias. */
  readonly table: SqlFragment;
  /** The SQL that follows the table: its joins, and then the `where` clause. */
  readonly rest: SqlFragment;
  /** The condition alone. Undefined if the statement has joins. */
  readonly test: SqlFragment | undefined;
  readonly order: SqlFragment | undefined;
  /** Whether a join can return one row several times. */
  readonly repeatsRows: boolean;
  /** The relations that are joined in order to apply their targets' filters. */
  readonly filteredRelations: readonly string[];
  column(column: PropertyColumn): SqlFragment;
}

const relationOf = ({ field }: PopulateHint) => field.split(':')[0];

/**
 * Keeps those of MikroORM's populate hints by which a filter can hide a row: to-one relations that lead to a filter.
 */
function hidingHints(meta: EntityMetadata, hints: readonly PopulateHint[]): PopulateHint[] {
  return hints.flatMap((hint) => {
    const prop = meta.properties[relationOf(hint)];
    if (!prop?.targetMeta || !isToOne(prop)) return [];
    const children = hidingHints(prop.targetMeta, hint.children ?? []);
    return hint.filter || children.length > 0 ? { ...hint, children } : [];
  });
}

/** Marks where the order begins in a statement. It is random, so that no text from a user can contain it. */
const ORDER_MARK = `m${randomUUID().replaceAll('-', '')}`;

export async function buildFindSql(
  { em: manager, schema: given }: StatementRunner,
  meta: EntityMetadata,
  alias: string,
  { where, orderBy, filters, asReference }: FindSqlOptions,
): Promise<FindSql> {
  const em: OrmInternal = manager;
  const driver = em.getDriver();
  const name = internalEntityName(meta);
  const options: OrmInternal = { schema: given, filters };
  const schema = driver.getSchemaName(meta, options);
  const condition = await em.processWhere(name, copyCondition(where ?? {}), options, 'read');
  const hints = filters === false || asReference ? [] : hidingHints(meta, await em.preparePopulate(name, options));

  const builder = driver.createQueryBuilder(name, undefined, undefined, false, undefined, alias, em).withSchema(schema);
  builder.select(raw('1'));
  if (hints.length > 0) {
    options.populate = hints;
    const joins = driver.joinedProps(meta, hints, options);
    driver.buildFields(meta, hints, joins, builder, alias, options);
    builder.populate(hints, undefined, joins.length > 0 ? await joinedFilters(em, meta, options) : undefined);
  }
  builder.where(condition);
  if (orderBy) builder.orderBy([{ [raw(ORDER_MARK)]: 'asc' }, ...copyCondition(orderBy)]);
  await builder.applyJoinedFilters(em, filters);

  const quote = (identifier: string) => driver.getPlatform().quoteIdentifier(identifier) as string;
  return {
    ...splitStatement(compileQueryBuilder(builder), ` as ${quote(alias)}`),
    repeatsRows: builder.hasToManyJoins(),
    filteredRelations: hints.filter(({ filter }) => filter).map(relationOf),
    column({ prop, index }) {
      if (prop.formula || prop.fieldNameRaw) {
        return verbatimSql(
          `(${builder.helper.mapper(`${alias}.${prop.name}`, 'SELECT', undefined, null, schema).sql})`,
        );
      }
      const table = builder.helper.getTPTAliasForProperty?.(prop.name, alias) ?? alias;
      return verbatimSql(`${quote(table)}.${quote(prop.fieldNames[index])}`);
    },
  };
}

/**
 * Splits a statement into its parts. The order gets no parameters, as MikroORM writes an order's values into the text.
 */
function splitStatement({ text, params }: SqlFragment, aliasClause: string) {
  const [unordered, order] = text.split(` order by ${ORDER_MARK} asc, `);
  const tableEnd = unordered.indexOf(aliasClause) + aliasClause.length;
  const rest = unordered.slice(tableEnd);
  return {
    table: verbatimSql(unordered.slice(unordered.indexOf(' from ') + ' from '.length, tableEnd)),
    rest: new SqlFragment(rest, params),
    test: /^(?: where |$)/.test(rest)
      ? new SqlFragment(`(${rest.slice(' where '.length) || '1 = 1'})`, params)
      : undefined,
    order: order === undefined ? undefined : new SqlFragment(order.replaceAll('?', '\\?')),
  };
}
