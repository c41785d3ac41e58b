import { scanClauses } from './clause-scanner.ts';
import { SqlLexer, type SqlSyntax, wordSet } from './lexer.ts';
import { noteDynamicSessionChange } from './settings.ts';
import { SqlAccess, UNNAMED } from './sql-access.ts';
import { StatementParser } from './statement-parser.ts';

/** Words of a block's structure, after which a statement starts. */
const OPENERS = wordSet('begin atomic else loop repeat exception');
/** These are followed by an expression or a query, up to one of `BODY_STARTS`. */
const HEADERS = wordSet('if elsif elseif when case while for foreach');
const BODY_STARTS = wordSet('then loop do execute');
/** These are followed by expressions or a query, up to the semicolon. */
const SIMPLE = wordSet(`
  return perform raise assert exit continue null get open fetch move close end until leave iterate signal resignal`);
const COMMANDS = wordSet('select values with insert replace update delete merge ( call truncate notify lock reset set');
const DYNAMIC = wordSet('execute');
const DECLARATION_ENDS = wordSet('begin');

/** Words that the database turns into the time at which it reads them. */
const CLOCK_TEXT = /'\s*(?:now|today|tomorrow|yesterday)\b[^']{0,20}'/i;
/** SQLite's date functions read the clock when they are given no time. */
const CLOCK_CALL = /\b(?:date|time|datetime|julianday|unixepoch)\s*\(\s*\)|\bstrftime\s*\(\s*'[^']*'\s*\)/i;

function addWholeTextFindings(sql: string, lexer: SqlLexer, access: SqlAccess): SqlAccess {
  if (CLOCK_TEXT.test(sql) || CLOCK_CALL.test(sql)) access.volatile ??= "'now'";
  if (lexer.ambiguous) access.notUnderstood ??= 'SQL with an unusual quote';
  return access;
}

/** What an expression or a query names, such as a formula or a view's definition. */
export function parseExpression(sql: string, syntax: SqlSyntax): SqlAccess {
  const lexer = new SqlLexer(sql, syntax);
  const access = new SqlAccess();
  do scanClauses(lexer, access);
  while (lexer.take(';'));
  return addWholeTextFindings(sql, lexer, access);
}

/** What the body of a function, a procedure or a trigger names: SQL, PL/pgSQL, or MySQL's compound statements. */
export function parseRoutineBody(sql: string, syntax: SqlSyntax): SqlAccess {
  const lexer = new SqlLexer(sql, syntax);
  const access = new SqlAccess();
  while (!lexer.done) readStep(lexer, access);
  if (access.notUnderstood) {
    for (const again = new SqlLexer(sql, syntax); !again.done; again.next()) noteDynamicSessionChange(again, access);
  }
  return addWholeTextFindings(sql, lexer, access);
}

function readStep(lexer: SqlLexer, access: SqlAccess): void {
  const head = lexer.token;
  if (head === ';' || OPENERS.has(head)) lexer.next();
  else if (lexer.take('#')) skipCompilerOption(lexer);
  else if (lexer.take('<')) skipLabel(lexer);
  else if (lexer.take('declare')) readDeclarations(lexer, access);
  else if (HEADERS.has(head)) readUpTo(BODY_STARTS, lexer, access);
  else if (SIMPLE.has(head)) readUpTo(DYNAMIC, lexer, access);
  else if (head === 'set' && lexer.syntax === 'mysql') readAssignments(lexer, access);
  else if (COMMANDS.has(head)) readCommand(lexer, access);
  else readOther(lexer, access);
}

/** An option for PL/pgSQL's compiler, and its value. */
function skipCompilerOption(lexer: SqlLexer): void {
  lexer.next();
  lexer.next();
}

/** <<label>> */
function skipLabel(lexer: SqlLexer): void {
  while (!lexer.done && !lexer.take('>')) lexer.next();
  lexer.take('>');
}

/** In MySQL, a handler's statement is part of its declaration. */
function readDeclarations(lexer: SqlLexer, access: SqlAccess): void {
  do scanClauses(lexer, access, DECLARATION_ENDS);
  while (lexer.syntax !== 'mysql' && lexer.take(';'));
}

/** A keyword and the expressions after it. An EXECUTE is left for the next step. */
function readUpTo(stops: ReadonlySet<string>, lexer: SqlLexer, access: SqlAccess): void {
  lexer.next();
  scanClauses(lexer, access, stops);
  if (!lexer.is('execute')) lexer.next();
}

function readCommand(lexer: SqlLexer, access: SqlAccess): void {
  const statements = new StatementParser(lexer);
  statements.parseStatement();
  for (const effect of statements.effects) {
    if (effect.kind !== 'access') continue;
    // A function cannot be trusted to have put a setting back.
    access.merge(effect.access).settings.push(...effect.access.settings.filter(({ value }) => value !== null));
  }
}

/** MySQL's SET, which in a body is nearly always of a variable or of the new row. */
function readAssignments(lexer: SqlLexer, access: SqlAccess): void {
  scanClauses(lexer, access);
  if (access.assigned.has('statement')) access.notUnderstood ??= 'SET STATEMENT';
}

/** An assignment, a label of MySQL's, or a command that is not understood. */
function readOther(lexer: SqlLexer, access: SqlAccess): void {
  const head = lexer.token;
  const name = lexer.takePath().at(-1);
  const colon = lexer.take(':');
  if (colon && lexer.syntax === 'mysql') return;
  if (name && (lexer.is('=') || lexer.is('['))) access.assigned.add(name === 'new' ? UNNAMED : name);
  else access.notUnderstood ??= head.toUpperCase() || 'SQL';
  scanClauses(lexer, access);
}
