// Helpers for writing counters' SQL. Where a text uses a part, `up` puts that part in: see `parts.ts`.
import { createHash } from 'node:crypto';
import { SqlFragment } from '../../../base/sql-fragment.ts';
import type { TableName } from '../../../base/sql-types.ts';
import { quoteIdentifier, quoteLiteral, quoteTableName, regclassName } from '../../../database/postgres/quoting.ts';

export const hexDigest = (text: string, digits: number) =>
  createHash('sha256').update(text).digest('hex').slice(0, digits);

/** A short word for a name of the user's, which needs no quotes. It is the name itself where that will do. */
export const tagOf = (name: string) => (/^[a-z]\w{0,23}$/.test(name) ? name : `x${hexDigest(name, 10)}`);

/** The same, for use in a name that has no case. */
export const caselessTagOf = (name: string) => tagOf(name === name.toLowerCase() ? name : `.${name}`);

/** Stands for all parts of this name. No text of PostgreSQL's can hold the mark. */
export const usePart = (name: string) => `\0${name}\0`;
/** The same, with commas between them. */
export const usePartList = (name: string) => usePart(`${name},`);

/** A function or table that the definitions in a schema share. */
export const sharedName = (role: string) => usePart('shared') + role;

/** Whether the search path decides where the table is. `up` writes down what it finds. */
export const isOnSearchPath = ({ schema = 'public' }: TableName) => schema === 'public';

export const realTable = (table: TableName) =>
  (isOnSearchPath(table) ? usePart(`in ${tagOf(table.name)}`) : '') + quoteTableName(table);

export const tableLiteral = (table: TableName) =>
  isOnSearchPath(table) ? usePart(`name ${tagOf(table.name)}`) : quoteLiteral(regclassName(table));

export const tableOid = (table: TableName) => `to_regclass(${tableLiteral(table)})`;

/** Installed functions know the user's tables only through views: see `views.ts`. This process names them itself. */
const bySide = (installed: string, sent: string) =>
  usePart('installed') + installed + usePart('sent') + sent + usePart('both');

export const viewPartName = ({ schema, name }: TableName) => `view ${tagOf(schema ? `${schema}.${name}` : name)}`;

export const tableOrView = (table: TableName) => bySide(usePart(viewPartName(table)), quoteTableName(table));

/** What a view calls a column or an expression. No alias or variable begins so. */
export const cellName = (text: string) => `_${caselessTagOf(text)}`;

export const columnOrCell = (name: string) => bySide(cellName(name), quoteIdentifier(name));

/** A condition or an amount, of the row that has this alias. */
export const expressionAt = (alias: string, text: string) =>
  text === '1' ? text : bySide(`${alias}.${cellName(text)}`, text);

/** Gives the text for one side, with each use and all that lies between them written as the callbacks say. */
export function renderTemplate(
  text: string,
  side: 'installed' | 'sent',
  used: (name: string) => string,
  plain = (piece: string) => piece,
) {
  let current = 'both';
  const pieces = text.split('\0').map((piece, i) => {
    const isSwitch = i % 2 === 1 && ['installed', 'sent', 'both'].includes(piece);
    if (isSwitch) current = piece;
    if (isSwitch || (current !== 'both' && current !== side)) return '';
    return i % 2 ? used(piece) : plain(piece);
  });
  return pieces.join('');
}

/** For the user's SQL. Drivers take a question mark for a parameter, and migrations cut text at its lines. */
export const escapeUserSql = (text: string) =>
  text.replace(/[?\r\n]/g, (char) => usePart(`char ${char.charCodeAt(0)}`));

/** For a statement that this process sends, which finds its tables by the search path. */
export function toSentSql(text: string): SqlFragment {
  const filled = (name: string) => (name.startsWith('char ') ? String.fromCharCode(Number(name.slice(5))) : '');
  return new SqlFragment(renderTemplate(text, 'sent', filled).replaceAll('?', '\\?'));
}

/** As `u0, u1`, or with `d.u` as `d.u0, d.u1`. */
export const numberedNames = (stem: string, { length }: readonly unknown[]) =>
  Array.from({ length }, (_, i) => stem + i);

export const columnsAt = (alias: string, names: readonly string[]) =>
  names.map((name) => `${alias}.${columnOrCell(name)}`);

export const commaList = (...items: readonly (string | readonly string[])[]) => items.flat().join(', ');

export const joinLines = (...items: readonly (string | false | undefined | readonly string[])[]) =>
  items.flat().filter(Boolean).join('\n');

export const allEqual = (left: readonly string[], right: readonly string[]) =>
  left.map((one, i) => `${one} = ${right[i]}`).join(' and ');

export const allNotNull = (values: readonly string[]) => values.map((one) => `${one} is not null`).join(' and ');

export const aliasNumbered = (values: readonly string[], stem: string) =>
  values.map((one, i) => `${one} as ${stem}${i}`);

export const textArray = (texts: readonly string[]) => `array[${commaList(texts.map(quoteLiteral))}]::text[]`;

/** Changes a setting until the transaction ends. The function must declare `fc_set`. */
export const setLocal = (name: string, value: string) => `fc_set := set_config(${name}, ${value}, true);`;

/** Gives `value` as it was before the `changes`. Each expression costs a call some time, and a connection a plan. */
export const valueBefore = (value: string, ...changes: string[]) => `(array[${commaList(value, changes)}])[1]`;

/** For a function that runs no code of the application's. A policy that would hide a row from it is an error. */
export const ISOLATED_SETTINGS = `set search_path = ${usePartList('path')}, pg_temp set row_security = off set jit = off`;

/** The planner would scan a table that has few live rows, and keep that plan however the table grows. */
export const FORCE_INDEX_SCAN = 'set enable_seqscan = off set enable_bitmapscan = off';

export const AT_READ_COMMITTED = `current_setting('transaction_isolation') ^@ 'read'`;

/** Every script of `pg_dump` and `pg_restore` turns this off, and little else does. */
export const IS_RESTORING = `current_setting('check_function_bodies') = 'off'`;
