// Has MikroORM's QueryBuilder write which rows `em.find` would give, for a statement of ours to select from.
import { randomUUID } from 'node:crypto';
import { type EntityMetadata, type EntityProperty, raw } from '@mikro-orm/core';
import { Sql, verbatim } from '../base/sql-text.ts';
import { compiled, internalName, joinedFilters } from './compat.ts';
import { copyCondition } from './fragments.ts';
import type { Loose } from './internals.ts';
import { isToOne } from './metadata.ts';
import type { Reading } from './reading.ts';

/** One of a property's columns, or its formula. */
export interface Column {
  readonly prop: EntityProperty;
  readonly index: number;
}

export const columnsOf = (prop: EntityProperty): Column[] => prop.fieldNames.map((_, index) => ({ prop, index }));

export const keyColumnsOf = (meta: EntityMetadata): Column[] => meta.getPrimaryProps().flatMap(columnsOf);

export interface Wanted {
  readonly where?: unknown;
  readonly orderBy?: readonly object[] | undefined;
  /** As in `em.find`'s options. */
  readonly filters: unknown;
  /** Leaves out the joins by which the filters of the entities that it refers to can hide a row. */
  readonly asReference?: boolean;
}

export interface Selection {
  /** The table, with its alias. */
  readonly table: Sql;
  /** What follows it: joins, then `where`. */
  readonly rest: Sql;
  /** The condition alone, unless it needs joins. */
  readonly test: Sql | undefined;
  readonly order: Sql | undefined;
  /** Whether a join can give one row several times. */
  readonly multiplies: boolean;
  /** The relations that are joined for their targets' filters. */
  readonly filteredRelations: readonly string[];
  column(column: Column): Sql;
}

interface Hint {
  readonly field: string;
  readonly filter?: boolean;
  readonly children?: readonly Hint[];
}

const relationOf = ({ field }: Hint) => field.split(':')[0];

/** Of what MikroORM would load with a row, the part that a filter can hide it by. */
function hidingHints(meta: EntityMetadata, hints: readonly Hint[]): Hint[] {
  return hints.flatMap((hint) => {
    const prop = meta.properties[relationOf(hint)];
    if (!prop?.targetMeta || !isToOne(prop)) return [];
    const children = hidingHints(prop.targetMeta, hint.children ?? []);
    return hint.filter || children.length > 0 ? { ...hint, children } : [];
  });
}

/** Shows where the order begins. No text of a user's can hold it. */
const ORDER_MARK = `m${randomUUID().replaceAll('-', '')}`;

export async function selectionOf(
  { em: manager, schema: given }: Reading,
  meta: EntityMetadata,
  alias: string,
  { where, orderBy, filters, asReference }: Wanted,
): Promise<Selection> {
  const em: Loose = manager;
  const driver = em.getDriver();
  const name = internalName(meta);
  const options: Loose = { schema: given, filters };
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
    ...takeApart(compiled(builder), ` as ${quote(alias)}`),
    multiplies: builder.hasToManyJoins(),
    filteredRelations: hints.filter(({ filter }) => filter).map(relationOf),
    column({ prop, index }) {
      if (prop.formula || prop.fieldNameRaw) {
        return verbatim(`(${builder.helper.mapper(`${alias}.${prop.name}`, 'SELECT', undefined, null, schema).sql})`);
      }
      const table = builder.helper.getTPTAliasForProperty?.(prop.name, alias) ?? alias;
      return verbatim(`${quote(table)}.${quote(prop.fieldNames[index])}`);
    },
  };
}

/** Only the joins and the condition have placeholders: MikroORM writes an order's values into its text. */
function takeApart({ text, params }: Sql, aliasing: string) {
  const [unordered, order] = text.split(` order by ${ORDER_MARK} asc, `);
  const tableEnd = unordered.indexOf(aliasing) + aliasing.length;
  const rest = unordered.slice(tableEnd);
  return {
    table: verbatim(unordered.slice(unordered.indexOf(' from ') + ' from '.length, tableEnd)),
    rest: new Sql(rest, params),
    test: /^(?: where |$)/.test(rest) ? new Sql(`(${rest.slice(' where '.length) || '1 = 1'})`, params) : undefined,
    order: order === undefined ? undefined : new Sql(order.replaceAll('?', '\\?')),
  };
}
