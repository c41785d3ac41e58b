// Helpers for writing the counters' SQL. That SQL is built as plain strings, called templates, because the text that
// `up` installs has no parameters and is completed by the server. A template can hold two kinds of mark:
// - a reference to a named part (`usePart`), which `up` replaces as it makes the functions: see `parts.ts`;
// - a choice between two spellings (`bySide`), one for installed functions and one for statements that we send.
// To send a template, turn it into a `SqlFragment` with `toSentSql`. To mix templates with fragments that have
// parameters, such as a caller's keys, use the tag `sentSql`.
import { hexDigest } from '../../../base/hex-digest.ts';
import { joinSql, SqlFragment, sql } from '../../../base/sql-fragment.ts';
import type { TableName } from '../../../base/sql-types.ts';
import { quoteIdentifier, quoteLiteral, quoteTableName, regclassName } from '../../../database/postgres/quoting.ts';

/** A short word that stands for a user's name and needs no quotes: the name itself if it is plain, or else a hash. */
export const tagOf = (name: string) => (/^[a-z]\w{0,23}$/.test(name) ? name : `x${hexDigest(name, 10)}`);

/** A tag for use in an unquoted identifier. PostgreSQL folds its case, so a name with capitals is hashed. */
export const caselessTagOf = (name: string) => tagOf(name === name.toLowerCase() ? name : `.${name}`);

/** A reference to all parts of this name. Zero bytes mark it, because no PostgreSQL text can contain one. */
export const usePart = (name: string) => `\0${name}\0`;
/** A reference to all parts of this name, joined by commas. */
export const usePartList = (name: string) => usePart(`${name},`);

/** The qualified name of a function, table or type that all definitions in a schema share. */
export const sharedName = (role: string) => usePart('shared') + role;

/** Whether the search path decides the table's schema. If so, `up` resolves it once and stores the result in a part. */
export const isOnSearchPath = ({ schema = 'public' }: TableName) => schema === 'public';

/** The user's table itself, as installed SQL names it. Most functions use its view instead: see `tableOrView`. */
export const realTable = (table: TableName) =>
  (isOnSearchPath(table) ? usePart(`in ${tagOf(table.name)}`) : '') + quoteTableName(table);

/** The table's name as an SQL string constant, for a cast to `regclass` in installed SQL. */
export const tableLiteral = (table: TableName) =>
  isOnSearchPath(table) ? usePart(`name ${tagOf(table.name)}`) : quoteLiteral(regclassName(table));

/** The table's oid, in installed SQL. It is null if no table has that name any more. */
export const tableOid = (table: TableName) => `to_regclass(${tableLiteral(table)})`;

/**
 * Offers two spellings, of which `renderTemplate` keeps one. Installed functions reach the user's tables through views
 * (see `views.ts`), while the statements that this process sends name the tables themselves.
 */
const bySide = (installed: string, sent: string) =>
  usePart('installed') + installed + usePart('sent') + sent + usePart('both');

/** The name of the part that holds the name of a table's view. */
export const viewPartName = ({ schema, name }: TableName) => `view ${tagOf(schema ? `${schema}.${name}` : name)}`;

/** The table's view in installed SQL, and the table itself in a statement that we send. */
export const tableOrView = (table: TableName) => bySide(usePart(viewPartName(table)), quoteTableName(table));

/** A "cell" is a column of one of our views. Its name starts with `_`, which no alias or variable of ours does. */
export const cellName = (text: string) => `_${caselessTagOf(text)}`;

/** The view's cell in installed SQL, and the table's own column in a statement that we send. */
export const columnOrCell = (name: string) => bySide(cellName(name), quoteIdentifier(name));

/** A plan's condition or amount. Installed SQL reads it as a cell of the view at `alias`; sent SQL has it in full. */
export const expressionAt = (alias: string, text: string) =>
  text === '1' ? text : bySide(`${alias}.${cellName(text)}`, text);

/**
 * Renders a template for one side. `renderPart` writes each reference to a part, and `renderPlain` the text between
 * those.
 */
export function renderTemplate(
  text: string,
  side: 'installed' | 'sent',
  renderPart: (name: string) => string,
  renderPlain = (piece: string) => piece,
) {
  let current = 'both';
  const pieces = text.split('\0').map((piece, i) => {
    const isSwitch = i % 2 === 1 && ['installed', 'sent', 'both'].includes(piece);
    if (isSwitch) current = piece;
    if (isSwitch || (current !== 'both' && current !== side)) return '';
    return i % 2 ? renderPart(piece) : renderPlain(piece);
  });
  return pieces.join('');
}

/**
 * Replaces `?` and line breaks in the user's SQL with references to parts that hold those characters. Drivers would
 * take a question mark for a parameter, and the migrator splits text into lines.
 */
export const escapeUserSql = (text: string) =>
  text.replace(/[?\r\n]/g, (char) => usePart(`char ${char.charCodeAt(0)}`));

/** Renders a template as a statement, or a piece of one, that this process sends. The search path finds its tables. */
export function toSentSql(text: string): SqlFragment {
  const restoreChar = (name: string) => (name.startsWith('char ') ? String.fromCharCode(Number(name.slice(5))) : '');
  return new SqlFragment(renderTemplate(text, 'sent', restoreChar).replaceAll('?', '\\?'));
}

/**
 * Builds a statement from templates and `SqlFragment`s; a list of fragments is joined by commas. Unlike the tag `sql`,
 * this takes a string as SQL text, so a caller's value must come as a fragment or through `quoteLiteral`.
 */
export function sentSql(strings: readonly string[], ...pieces: (string | number | SqlFragment | SqlFragment[])[]) {
  const fragments = pieces.map((piece) => {
    if (typeof piece === 'string') return toSentSql(piece);
    return Array.isArray(piece) ? joinSql(piece) : piece;
  });
  return sql(strings, ...fragments);
}

/** One name for each item of a list: `u0, u1` for the stem `u`, or `d.u0, d.u1` for `d.u`. */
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

/** Select-list items such as `a as u0, b as u1`. */
export const aliasNumbered = (values: readonly string[], stem: string) =>
  values.map((one, i) => `${one} as ${stem}${i}`);

export const textArray = (texts: readonly string[]) => `array[${commaList(texts.map(quoteLiteral))}]::text[]`;

/** A PL/pgSQL statement that changes a setting until the transaction ends. The function must declare `fc_set`. */
export const setLocal = (name: string, value: string) => `fc_set := set_config(${name}, ${value}, true);`;

/**
 * One expression that evaluates `value`, then runs the `changes`, and gives that earlier value. Separate statements
 * would be clearer, but PL/pgSQL spends time on each expression in every call, and keeps a plan for it.
 */
export const valueBefore = (value: string, ...changes: string[]) => `(array[${commaList(value, changes)}])[1]`;

/**
 * The `SET` clauses of a function that runs none of the application's code. With `row_security` off, a policy that
 * would hide a row raises an error, so that it cannot make a counter wrong.
 */
export const ISOLATED_SETTINGS = `set search_path = ${usePartList('path')}, pg_temp set row_security = off set jit = off`;

/**
 * `SET` clauses for a function that reads our own tables. The planner would otherwise scan a table that has few live
 * rows, and the connection would keep that plan however much the table grows.
 */
export const FORCE_INDEX_SCAN = 'set enable_seqscan = off set enable_bitmapscan = off';

/** An SQL test that each statement gets a fresh snapshot, as it does below repeatable read. */
export const AT_READ_COMMITTED = `current_setting('transaction_isolation') ^@ 'read'`;

/**
 * An SQL test that a dump is being restored. `pg_dump` and `pg_restore` turn this setting off, and little else does.
 */
export const IS_RESTORING = `current_setting('check_function_bodies') = 'off'`;
