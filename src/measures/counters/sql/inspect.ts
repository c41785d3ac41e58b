// Catalog queries about installed counters, for `verify`, `CounterSchema` and the command line's `check`.
import type { Query } from '../../../base/sql-types.ts';
import { quoteIdentifier, quoteLiteral, regclassName, tableOidSql } from '../../../database/postgres/quoting.ts';
import { SHARED_PREFIX } from '../../../database/reserved-names.ts';
import { shortenPlan, type TableColumns } from './foreign-keys.ts';
import { DefinitionNames } from './names.ts';
import { type CounterPlan, type Installation, triggerTables } from './plan.ts';
import { ACCEPT_UNFILLED } from './ready.ts';
import { textArray } from './text.ts';
import { installedDefinitions } from './uninstall.ts';

/** The partitions and inheritance children that were added after `up`, and so lack the TRUNCATE trigger. */
export async function tablesWithoutTriggers(plan: CounterPlan, query: Query): Promise<string[]> {
  const has = (table: string) =>
    `exists (select from pg_trigger where tgrelid = ${table} and tgname ^@ any(array['${new DefinitionNames(plan).prefix}truncate', '${SHARED_PREFIX}truncate']))`;
  const installed = `array(select id from unnest(array[${triggerTables(plan).map(tableOidSql).join(', ')}]::regclass[]) id where ${has('id')})`;
  const rows =
    await query(`with recursive t(id) as (select unnest(${installed})::oid union select inhrelid from pg_inherits, t where inhparent = id)
    select id::regclass::text as name from t where not ${has('id')} order by 1`);
  return rows.map(({ name }) => name as string);
}

/** An SQL test that a valid index, which is not partial, starts with one of these columns. */
const isIndexed = ([table, columns]: TableColumns) =>
  `exists (select from pg_index join pg_attribute on attrelid = indrelid and attnum = indkey[0]
    where indrelid = ${tableOidSql(table)} and indpred is null and indisvalid and attname = any(${textArray(columns)}::name[]))`;

/** An SQL test that an index finds the rows below each middle row. Undefined if the plan has no middle level. */
export function lowerLevelsIndexed({ chains }: CounterPlan): string | undefined {
  const lower = chains.flatMap(({ levels }) => levels.slice(1));
  return lower.map(({ table, up }) => isIndexed([table, up])).join(' and ') || undefined;
}

/** The foreign keys that triggers or `repair` search by and that no index starts with, each as `table (columns)`. */
export async function unindexedKeys(plan: CounterPlan, query: Query): Promise<string[]> {
  const keys = (shortenPlan(plan)?.plan ?? plan).chains.flatMap(({ levels }) =>
    levels.flatMap(({ table, up, down, refers }) =>
      (refers ? [up, down] : [up]).map((key): TableColumns => [table, key]),
    ),
  );
  const lacking = new Set<string>();
  for (const key of keys) {
    const found = await query(`select where ${isIndexed(key)}`);
    if (found.length === 0) lacking.add(`${regclassName(key[0])} (${key[1].join(', ')})`);
  }
  return [...lacking];
}

type InstalledRow = Record<'prefix' | 'schema' | 'plan', string> &
  Record<'names' | 'signatures' | 'aliases', string[]> & { vouches: boolean };

/**
 * Reads the definitions that these schemas have. An undefined schema means `home`, or else the connection's default.
 */
export async function readInstallations(
  schemas: readonly (string | undefined)[],
  query: Query,
  home?: string,
): Promise<Installation[]> {
  const name = `coalesce(nullif(alias, ''), ${home ? quoteLiteral(home) : 'current_schema()'})`;
  const rows =
    await query(`select prefix, note->'names' as names, note->'signatures' as signatures, note->>'plan' as plan, array_agg(alias) as aliases,
      ${name} as schema, to_regproc(format('%I.${SHARED_PREFIX}vouch', ${name})) is not null as vouches
    from unnest(${textArray(schemas.map((one) => one ?? ''))}) alias, lateral ${installedDefinitions(`pronamespace = to_regnamespace(quote_ident(${name}))`)}
    group by prefix, note, 6, 7 order by 6, prefix`);
  const found: Installation[] = [];
  for (const { prefix, names, signatures, plan, aliases, schema, vouches } of rows as unknown as InstalledRow[]) {
    const callVouch = () =>
      query(
        `select where ${quoteIdentifier(schema)}.${SHARED_PREFIX}vouch(${textArray([...signatures, ACCEPT_UNFILLED])}, null)`,
      );
    const sound = !!plan && vouches && (await callVouch()).length > 0;
    found.push({
      schema: aliases.includes('') ? undefined : schema,
      prefix,
      names,
      aliases,
      plan: plan ? JSON.parse(plan) : undefined,
      sound,
    });
  }
  return found;
}
