import { scanClauses } from './clause-scanner.ts';
import { SqlLexer, type SqlSyntax, wordSet } from './lexer.ts';
import { NestingTracker } from './nesting-tracker.ts';
import { parseMysqlSet, parsePostgresSet } from './set-statement.ts';
import { addSettingChange, noteDynamicSessionChange, parseSettingName } from './settings.ts';
import { INSERT, SqlAccess, TRUNCATE, UNNAMED } from './sql-access.ts';
import { parseTransactionControl, type TransactionControl } from './transaction-control.ts';

/** Something that a statement does which the cache must know about. */
export type SqlEffect =
  | TransactionControl
  | { readonly kind: 'access'; readonly access: SqlAccess }
  /** The statement may have changed the catalog, as DDL does. */
  | { readonly kind: 'define' }
  /** The statement created a temporary table, which hides any other of the same name. `local`: until the commit. */
  | { readonly kind: 'temporary'; readonly table: string; readonly local: boolean };

const QUERIES = wordSet('select values table with insert replace update delete merge (');
/** The first words of statements that change no rows. */
const INERT = wordSet('show listen unlisten notify fetch move close deallocate checkpoint comment kill help prepare');
/** These statements change no rows either, but MySQL commits the open transaction at them. */
const MAINTENANCE = wordSet('lock unlock vacuum reindex cluster analyze analyse optimize check checksum flush');
const DDL = wordSet('create alter drop rename grant revoke');
const HARMLESS_PRAGMAS = wordSet(`
  table_info table_xinfo table_list index_info index_xinfo index_list foreign_key_list foreign_key_check database_list
  collation_list function_list compile_options integrity_check quick_check foreign_keys defer_foreign_keys journal_mode
  synchronous busy_timeout cache_size temp_store mmap_size wal_checkpoint wal_autocheckpoint optimize user_version
  data_version schema_version page_count page_size freelist_count recursive_triggers`);
const RUNS_OTHER = wordSet('execute create refresh');
const AROUND_TRUNCATE = wordSet(
  'table only restart continue identity cascade restrict wait nowait materialized view concurrently with no data',
);
const UNTIL_FOR = wordSet('for');
const COPY_DIRECTIONS = wordSet('from to');
const BEFORE_QUERY = wordSet('as select commit');

/** Parses statements to find their effects. A statement that it does not know is marked `notUnderstood`. */
export class StatementParser {
  readonly effects: SqlEffect[] = [];
  readonly #lexer: SqlLexer;

  constructor(lexer: SqlLexer) {
    this.#lexer = lexer;
  }

  /** The access to add to. Consecutive statements share one, so that a long script does not build a long list. */
  get access(): SqlAccess {
    const last = this.effects.at(-1);
    if (last?.kind === 'access') return last.access;
    const access = new SqlAccess();
    this.effects.push({ kind: 'access', access });
    return access;
  }

  /** Parses one statement, and stops at the semicolon after it. */
  parseStatement(): void {
    const lexer = this.#lexer;
    const head = lexer.token;
    if (QUERIES.has(head)) this.#scan();
    else {
      lexer.next();
      const control = parseTransactionControl(head, lexer);
      if (control) this.effects.push(control);
      else if (!this.#parseCommand(head)) this.#skipUnknown(head);
      lexer.takeRest();
    }
    if (lexer.ambiguous) this.access.notUnderstood ??= 'SQL with an unusual quote';
  }

  #commitsInMysql({ sure } = { sure: true }): void {
    if (this.#lexer.syntax === 'mysql') this.effects.push({ kind: 'implicit-commit', sure });
  }

  /** Parses a statement that is neither a query nor transaction control. Returns whether it was understood. */
  #parseCommand(head: string): boolean {
    const lexer = this.#lexer;
    const mysql = lexer.syntax === 'mysql';
    switch (head) {
      case 'set':
        return lexer.syntax !== 'sqlite' && this.#parseSet();
      case 'reset':
        return !mysql && this.#parseReset();
      case 'discard':
        if (lexer.is('all')) this.access.settings.push({ name: 'discard', local: false, value: null });
        return true;
      case 'use':
        this.access.settings.push({ name: 'database', local: false, value: lexer.isName ? lexer.spelling : undefined });
        return true;
      case 'pragma':
        return HARMLESS_PRAGMAS.has(lexer.takePath().at(-1) ?? '') || lexer.done;
      case 'truncate':
      case 'refresh':
        this.#parseTruncate();
        this.#commitsInMysql();
        return true;
      case 'copy':
        return this.#parseCopy();
      case 'do':
        return mysql && this.#scan();
      case 'call':
        return this.#parseCall();
      case 'explain':
      case 'describe':
      case 'desc':
      case 'declare':
        return this.#parseEnclosing();
      case 'create':
        return (lexer.take('temp') || lexer.take('temporary')) && this.#parseTemporary();
      case 'drop':
        return lexer.is('temporary');
      default:
        return this.#parseMaintenance(head);
    }
  }

  #parseSet(): boolean {
    const lexer = this.#lexer;
    if (lexer.syntax === 'postgres') parsePostgresSet(lexer, this.access);
    else if (lexer.take('statement')) return this.#parseSetStatement();
    else parseMysqlSet(lexer, this.access);
    return true;
  }

  #parseReset(): true {
    this.#lexer.take('session');
    addSettingChange(this.access, { name: parseSettingName(this.#lexer), local: false, value: null });
    return true;
  }

  /** Handles the commands that change no rows. Returns whether this statement is understood. */
  #parseMaintenance(head: string): boolean {
    const lexer = this.#lexer;
    // MariaDB's ANALYZE runs the statement that follows.
    if (head === 'analyze' && lexer.syntax === 'mysql' && !lexer.is('table')) return this.#scan();
    if (MAINTENANCE.has(head)) this.#commitsInMysql({ sure: head !== 'unlock' });
    return INERT.has(head) || MAINTENANCE.has(head);
  }

  #scan(): true {
    scanClauses(this.#lexer, this.access);
    return true;
  }

  /** Handles MariaDB's SET STATEMENT ... FOR. A nested one is refused, or the SQL could overflow the stack. */
  #parseSetStatement(): boolean {
    const lexer = this.#lexer;
    scanClauses(lexer, this.access, UNTIL_FOR);
    if (!lexer.take('for') || lexer.is('set')) return false;
    this.parseStatement();
    return true;
  }

  /** Handles CALL. In MySQL it needs no parentheses, and the procedure can commit. */
  #parseCall(): true {
    const path = this.#lexer.takePath();
    this.access.calls.add(path.pop() ?? UNNAMED);
    for (const schema of path) this.access.schemas.add(schema);
    this.#scan();
    this.#commitsInMysql({ sure: false });
    return true;
  }

  /** Handles a statement, such as EXPLAIN or DECLARE, that may run the query inside it. */
  #parseEnclosing(): boolean {
    scanClauses(this.#lexer, this.access, RUNS_OTHER);
    return !RUNS_OTHER.has(this.#lexer.token);
  }

  /** Handles TRUNCATE and REFRESH MATERIALIZED VIEW. Every word but a known keyword is taken for a table. */
  #parseTruncate(): void {
    const lexer = this.#lexer;
    const { access } = this;
    let previous = '';
    while (!lexer.done && !lexer.is(';')) {
      const [token, name] = [lexer.token, lexer.isName ? lexer.name : undefined];
      lexer.next();
      const named = previous === ',' || previous === '.' || (access.writes.size === 0 && lexer.done);
      if (name && lexer.is('.')) access.schemas.add(name);
      else if (name && (named || !AROUND_TRUNCATE.has(token))) access.addWrite(name, TRUNCATE);
      previous = token;
    }
  }

  #parseCopy(): true {
    const lexer = this.#lexer;
    if (lexer.is('(')) return this.#scan();
    lexer.take('binary');
    const table = lexer.takePath().at(-1) ?? '';
    scanClauses(lexer, this.access, COPY_DIRECTIONS);
    if (lexer.is('from')) this.access.addWrite(table, INSERT);
    return true;
  }

  #parseTemporary(): boolean {
    const lexer = this.#lexer;
    if (!lexer.take('table') && !lexer.take('view')) return false;
    if (lexer.take('if') && lexer.take('not')) lexer.take('exists');
    const table = lexer.takePath().at(-1) ?? '';
    scanClauses(lexer, new SqlAccess(), BEFORE_QUERY);
    const local = lexer.take('commit') && lexer.is('drop');
    this.effects.push({ kind: 'temporary', table, local });
    return this.#parseEnclosing();
  }

  /** Skips DDL or an unknown command, including the statements in any body that it has. */
  #skipUnknown(head: string): void {
    const lexer = this.#lexer;
    const { access } = this;
    access.notUnderstood ??= `a statement that begins with ${head.toUpperCase() || 'no keyword'}`;
    const commits = DDL.has(head) || (head === 'xa' && (lexer.is('commit') || lexer.is('rollback')));
    let temporary = false;
    for (const nesting = new NestingTracker(lexer, head); !nesting.atEnd; nesting.next()) {
      temporary ||= lexer.is('temporary');
      if (head === 'do' || head === 'execute') noteDynamicSessionChange(lexer, access);
    }
    this.effects.push({ kind: 'define' });
    this.#commitsInMysql({ sure: commits && !temporary });
  }
}

function parseAll(sql: string, syntax: SqlSyntax, params?: readonly unknown[]): SqlEffect[] {
  const lexer = new SqlLexer(sql, syntax, params);
  const parser = new StatementParser(lexer);
  while (!lexer.done) if (!lexer.take(';')) parser.parseStatement();
  return parser.effects;
}

/** Parsed in advance, as every flush sends two of these. */
const COMMON = new Map(['begin', 'commit', 'BEGIN;', 'COMMIT;'].map((sql) => [sql, parseAll(sql, 'postgres')]));

const UNREADABLE: readonly SqlEffect[] = [
  { kind: 'access', access: Object.assign(new SqlAccess(), { notUnderstood: 'SQL that could not be read' }) },
  { kind: 'define' },
];

/** Finds the effects of some SQL, in one pass. It never throws: SQL that it cannot parse is marked `notUnderstood`. */
export function parseSqlEffects(sql: string, syntax: SqlSyntax, params?: readonly unknown[]): readonly SqlEffect[] {
  try {
    return (sql.length < 8 && COMMON.get(sql)) || parseAll(sql, syntax, params);
  } catch {
    return UNREADABLE;
  }
}
