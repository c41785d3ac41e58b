// Finds what stored SQL accesses: expressions, views, and the bodies of functions, procedures and triggers.
import { scanClauses } from './clause-scanner.ts';
import { SqlLexer, type SqlSyntax, wordSet } from './lexer.ts';
import { noteDynamicSessionChange } from './settings.ts';
import { SqlAccess, UNNAMED } from './sql-access.ts';
import { StatementParser } from './statement-parser.ts';

/** Keywords of a block's structure, which a statement follows. */
const OPENERS = wordSet('begin atomic else loop repeat exception');
/** Keywords that are followed by an expression or a query, up to one of `BODY_STARTS`. */
const HEADERS = wordSet('if elsif elseif when case while for foreach');
const BODY_STARTS = wordSet('then loop do execute');
/** Keywords that are followed by expressions or a query, up to the semicolon. */
const SIMPLE = wordSet(`
  return perform raise assert exit continue null get open fetch move close end until leave iterate signal resignal`);
const COMMANDS = wordSet('select values with insert replace update delete merge ( call truncate notify lock reset set');
const DYNAMIC = wordSet('execute');
const DECLARATION_ENDS = wordSet('begin');

/** Finds a string such as 'now', which the database turns into the current time. */
const CLOCK_TEXT = /'\s*(?:now|today|tomorrow|yesterday)\b[^']{0,20}'/i;
/** Finds a call of one of SQLite's date functions without a time, which reads the clock. */
const CLOCK_CALL = /\b(?:date|time|datetime|julianday|unixepoch)\s*\(\s*\)|\bstrftime\s*\(\s*'[^']*'\s*\)/i;

function addWholeTextFindings(sql: string, lexer: SqlLexer, access: SqlAccess): SqlAccess {
  if (CLOCK_TEXT.test(sql) || CLOCK_CALL.test(sql)) access.volatile ??= "'now'";
  if (lexer.ambiguous) access.notUnderstood ??= 'SQL with an unusual quote';
  return access;
}

/** Finds what an expression or a query accesses, such as a formula or a view's definition. */
export function parseExpression(sql: string, syntax: SqlSyntax): SqlAccess {
  const lexer = new SqlLexer(sql, syntax);
  const access = new SqlAccess();
  do scanClauses(lexer, access);
  while (lexer.take(';'));
  return addWholeTextFindings(sql, lexer, access);
}

/**
 * Finds what the body of a function, procedure or trigger accesses. It may be SQL, PL/pgSQL or MySQL's compound SQL.
 */
export function parseRoutineBody(sql: string, syntax: SqlSyntax): SqlAccess {
  const lexer = new SqlLexer(sql, syntax);
  const access = new SqlAccess();
  while (!lexer.done) readStep(lexer, access);
  addRewritten(new SqlLexer(sql, syntax), access);
  if (access.notUnderstood) {
    for (const again = new SqlLexer(sql, syntax); !again.done; again.next()) noteDynamicSessionChange(again, access);
  }
  return addWholeTextFindings(sql, lexer, access);
}

/**
 * There are many ways to assign a variable, so every column of `new` that the body names counts as changed. All do if
 * it uses `new` as a whole, or returns another row.
 */
function addRewritten(lexer: SqlLexer, { rewritten }: SqlAccess): void {
  while (!lexer.done) {
    const returns = lexer.syntax === 'postgres' && lexer.take('return');
    const path = lexer.takePath();
    if (returns && lexer.is(';') && ['new', 'null'].includes(path.join())) continue;
    if (returns) rewritten.add(UNNAMED);
    else if (path.includes('new')) rewritten.add(path[path.indexOf('new') + 1] ?? UNNAMED);
    else if (path.length === 0) lexer.next();
  }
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

/** Skips an option for PL/pgSQL's compiler and its value, as in `#variable_conflict use_column`. */
function skipCompilerOption(lexer: SqlLexer): void {
  lexer.next();
  lexer.next();
}

/** Skips the rest of a `<<label>>`. */
function skipLabel(lexer: SqlLexer): void {
  while (!lexer.done && !lexer.take('>')) lexer.next();
  lexer.take('>');
}

/** Reads declarations. In MySQL, DECLARE starts just one, which includes the statement of a handler. */
function readDeclarations(lexer: SqlLexer, access: SqlAccess): void {
  do scanClauses(lexer, access, DECLARATION_ENDS);
  while (lexer.syntax !== 'mysql' && lexer.take(';'));
}

/** Reads a keyword and the expressions after it. An EXECUTE is left for the next step, which marks it as unknown. */
function readUpTo(stops: ReadonlySet<string>, lexer: SqlLexer, access: SqlAccess): void {
  lexer.next();
  scanClauses(lexer, access, stops);
  if (!lexer.is('execute')) lexer.next();
}

function readCommand(lexer: SqlLexer, access: SqlAccess): void {
  const parser = new StatementParser(lexer);
  parser.parseStatement();
  for (const effect of parser.effects) {
    if (effect.kind !== 'access') continue;
    // A function cannot be trusted to have restored a setting, so its resets are left out.
    access.merge(effect.access).settings.push(...effect.access.settings.filter(({ value }) => value !== null));
  }
}

/** Reads MySQL's SET, which inside a body nearly always assigns a variable or a column of the new row. */
function readAssignments(lexer: SqlLexer, access: SqlAccess): void {
  scanClauses(lexer, access);
  if (access.assigned.has('statement')) access.notUnderstood ??= 'SET STATEMENT';
}

/** Reads an assignment, a MySQL label, or a command that is not understood. */
function readOther(lexer: SqlLexer, access: SqlAccess): void {
  const head = lexer.token;
  const name = lexer.takePath().at(-1);
  const colon = lexer.take(':');
  if (colon && lexer.syntax === 'mysql') return;
  if (name && (lexer.is('=') || lexer.is('['))) access.assigned.add(name === 'new' ? UNNAMED : name);
  else access.notUnderstood ??= head.toUpperCase() || 'SQL';
  scanClauses(lexer, access);
}
