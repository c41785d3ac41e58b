// Helpers for writing counters' SQL. Some of it is known only to `up`, which fills it in as it runs.

import { unique } from '../../base/lists.ts';
import type { TableName } from '../../base/sql.ts';
import { Sql } from '../../base/sql-text.ts';
import { identifier, literal, regclass } from '../postgres/text.ts';

/** Stands for the text that an expression gives when `up` runs. No text of PostgreSQL's can hold the mark. */
export const later = (expression: string) => `\0${expression}\0`;

/** For the user's SQL. Drivers take a question mark for a parameter, and migrations cut text at its lines. */
export const shielded = (text: string) => text.replace(/[?\r\n]/g, (char) => later(`chr(${char.charCodeAt(0)})`));

/** Text that is sent as it is, so nothing else in it may be left for later. */
export function toSql(text: string): Sql {
  const parts = text.split('\0').map((part, i) => (i % 2 ? String.fromCharCode(Number(part.slice(4, -1))) : part));
  return new Sql(parts.join('').replaceAll('?', '\\?'));
}

export function dollarQuoted(text: string): string {
  let n = 0;
  while (text.includes(`$fc${n}$`)) n++;
  return `$fc${n}$${text}$fc${n}$`;
}

/** A PL/pgSQL statement that fills in what was left for later, and runs the result. */
export function executing(statements: string, into?: string): string {
  const parts = statements.split('\0');
  const values = unique(parts.filter((_, i) => i % 2));
  const pattern = parts.map((part, i) => (i % 2 ? `%${values.indexOf(part) + 1}$s` : part.replaceAll('%', '%%')));
  return `execute format(${dollarQuoted(`\n${pattern.join('')}\n`)}, variadic array[${values.join(',\n')}]::text[])${into ? ` into ${into}` : ''};`;
}

export const tableOid = (table: TableName) => `${literal(regclass(table))}::regclass`;

/** The type that holds a column's values. Integers are wide, so that the column can grow without another `up`. */
export function typeOf(table: TableName, column: string, { collated = true } = {}): string {
  const collation = ` || case when attcollation in (0, 100) then '' else ' collate ' || attcollation::regcollation end`;
  const base = 'coalesce(nullif(typbasetype, 0), t.oid)';
  return later(
    `(select case when ${base} in (21, 23) then 'int8' else format_type(${base}, -1) end${collated ? collation : ''}` +
      ` from pg_attribute join pg_type t on t.oid = atttypid where attrelid = ${tableOid(table)} and attname = ${literal(column)}::name)`,
  );
}

/** As `u0, u1`, or with `d.u` as `d.u0, d.u1`. */
export const numbered = (stem: string, { length }: readonly unknown[]) => Array.from({ length }, (_, i) => stem + i);

export const columnsAt = (alias: string, names: readonly string[]) =>
  names.map((name) => `${alias}.${identifier(name)}`);

export const list = (...parts: readonly (string | readonly string[])[]) => parts.flat().join(', ');

export const lines = (...parts: readonly (string | false | undefined | readonly string[])[]) =>
  parts.flat().filter(Boolean).join('\n');

export const equal = (left: readonly string[], right: readonly string[]) =>
  left.map((one, i) => `${one} = ${right[i]}`).join(' and ');

export const filled = (values: readonly string[]) => values.map((one) => `${one} is not null`).join(' and ');

export const aliased = (values: readonly string[], stem: string) => values.map((one, i) => `${one} as ${stem}${i}`);

export const typed = (stem: string, types: readonly string[]) => types.map((type, i) => `${stem}${i} ${type}`);

export const textArray = (texts: readonly string[]) => `array[${list(texts.map(literal))}]::text[]`;

/** Runs with the rights of whoever ran `up`. A policy that would hide a row from it is an error. */
export const AS_INSTALLER =
  'security definer set search_path from current set row_security = off set jit = off set plan_cache_mode = force_generic_plan';

export function routine(signature: string, returns: string, declarations: string, body: string, traits = ''): string {
  const code = `\n${lines(declarations && `declare ${declarations};`, 'begin', body, 'end')}\n`;
  return lines(
    `create or replace function ${signature} returns ${returns} language plpgsql ${traits} as ${dollarQuoted(code)};`,
    // Whoever may call a trigger's function can put it on a table of their own.
    traits.startsWith(AS_INSTALLER) && `revoke all on function ${signature} from public;`,
  );
}

export const AT_READ_COMMITTED = `current_setting('transaction_isolation') in ('read committed', 'read uncommitted')`;
