import { scanClauses } from './clause-scanner.ts';
import { type SqlLexer, wordSet } from './lexer.ts';
import { addSettingChange, parseSettingName } from './settings.ts';
import type { SettingChange, SqlAccess } from './sql-access.ts';
import { namesRepeatableRead } from './transaction-control.ts';

const UNTIL_COMMA = wordSet(',');
const SCOPES = wordSet('global session local');
const SWITCHES = wordSet('on off true false default');

/** Parses PostgreSQL's SET statement, from the token after SET. */
export function parsePostgresSet(lexer: SqlLexer, access: SqlAccess): void {
  const local = lexer.take('local');
  lexer.take('session');
  const characteristics = lexer.take('characteristics') && lexer.take('as');
  if (lexer.take('transaction')) {
    readIsolation(lexer, access, { local: !characteristics });
    return;
  }
  const name = parseSettingName(lexer);
  if (!lexer.take('to') && !lexer.take('=')) lexer.take('zone');
  addSettingChange(access, { name, local: local || name === 'transaction_isolation', value: readValue(lexer) });
}

/** Parses MySQL's SET statement, from the token after SET. It can have several assignments. */
export function parseMysqlSet(lexer: SqlLexer, access: SqlAccess): void {
  do {
    const variable = lexer.take('@') && !lexer.take('@');
    const scope = SCOPES.has(lexer.token) && !variable ? lexer.token : undefined;
    if (scope) lexer.next();
    lexer.take('.');
    if (lexer.take('transaction')) {
      if (scope !== 'global') readIsolation(lexer, access, { local: scope === undefined });
      return;
    }
    const setting = readMysqlAssignment(lexer);
    if (!variable && scope !== 'global') addSettingChange(access, setting);
    scanClauses(lexer, access, UNTIL_COMMA);
  } while (lexer.take(','));
}

function readMysqlAssignment(lexer: SqlLexer): SettingChange {
  const name = parseSettingName(lexer);
  lexer.take(':');
  lexer.take('=');
  const computed = lexer.is('(') || (lexer.isName && !SWITCHES.has(lexer.token) && name !== 'names');
  const value = computed ? undefined : readValue(lexer);
  return { name: name === 'transaction_isolation' ? `default_${name}` : name, local: false, value };
}

function readIsolation(lexer: SqlLexer, access: SqlAccess, { local }: { local: boolean }): void {
  const strict = namesRepeatableRead(lexer.takeRest());
  const name = local ? 'transaction_isolation' : 'default_transaction_isolation';
  if (strict !== undefined) access.settings.push({ name, local, value: strict ? 'serializable' : 'committed' });
}

/**
 * Reads a setting's constants, and joins them with commas. Returns null for DEFAULT, and undefined for an expression.
 */
function readValue(lexer: SqlLexer): string | null | undefined {
  if (lexer.take('default')) return null;
  const values: (string | undefined)[] = [];
  do {
    values.push(lexer.value);
    if (!lexer.is(';')) lexer.next();
  } while (lexer.syntax !== 'mysql' && lexer.take(','));
  const whole = lexer.done || lexer.is(';') || lexer.is(',') || lexer.is('collate');
  return whole && !values.includes(undefined) ? values.join() : undefined;
}
