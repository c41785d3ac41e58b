import type { Access, Setting } from './access.ts';
import { scanClauses } from './clauses.ts';
import { strictness } from './control.ts';
import { type Lexer, words } from './lexer.ts';
import { addSetting, settingName } from './settings.ts';

const UNTIL_COMMA = words(',');
const SCOPES = words('global session local');
const SWITCHES = words('on off true false default');

/** Reads on from PostgreSQL's SET. */
export function readSet(lexer: Lexer, access: Access): void {
  const local = lexer.take('local');
  lexer.take('session');
  const characteristics = lexer.take('characteristics') && lexer.take('as');
  if (lexer.take('transaction')) {
    readIsolation(lexer, access, { local: !characteristics });
    return;
  }
  const name = settingName(lexer);
  if (!lexer.take('to') && !lexer.take('=')) lexer.take('zone');
  addSetting(access, { name, local: local || name === 'transaction_isolation', value: readValue(lexer) });
}

/** Reads on from MySQL's SET, which takes a list of assignments. */
export function readMysqlSet(lexer: Lexer, access: Access): void {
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
    if (!variable && scope !== 'global') addSetting(access, setting);
    scanClauses(lexer, access, UNTIL_COMMA);
  } while (lexer.take(','));
}

function readMysqlAssignment(lexer: Lexer): Setting {
  const name = settingName(lexer);
  lexer.take(':');
  lexer.take('=');
  const computed = lexer.is('(') || (lexer.isName && !SWITCHES.has(lexer.token) && name !== 'names');
  const value = computed ? undefined : readValue(lexer);
  return { name: name === 'transaction_isolation' ? `default_${name}` : name, local: false, value };
}

function readIsolation(lexer: Lexer, access: Access, { local }: { local: boolean }): void {
  const strict = strictness(lexer.takeRest());
  const name = local ? 'transaction_isolation' : 'default_transaction_isolation';
  if (strict !== undefined) access.settings.push({ name, local, value: strict ? 'serializable' : 'committed' });
}

/** A list of constants, joined by commas. */
function readValue(lexer: Lexer): string | null | undefined {
  if (lexer.take('default')) return null;
  const values: (string | undefined)[] = [];
  do {
    values.push(lexer.value);
    if (!lexer.is(';')) lexer.next();
  } while (lexer.syntax !== 'mysql' && lexer.take(','));
  const whole = lexer.done || lexer.is(';') || lexer.is(',') || lexer.is('collate');
  return whole && !values.includes(undefined) ? values.join() : undefined;
}
