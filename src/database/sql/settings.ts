// Finds the changes to session settings that could make a connection's reads differ from what memory holds.
import { MIGRATION_MARK } from '../reserved-names.ts';
import { type SqlLexer, wordSet } from './lexer.ts';
import { type SettingChange, type SqlAccess, UNNAMED } from './sql-access.ts';

/** Settings that cannot change what a read of an ordinary table returns. */
const HARMLESS = wordSet(`
  application_name statement_timeout lock_timeout transaction_timeout idle_in_transaction_session_timeout
  idle_session_timeout deadlock_timeout work_mem maintenance_work_mem temp_buffers temp_file_limit hash_mem_multiplier
  synchronous_commit commit_delay client_min_messages constraints session_replication_role check_function_bodies
  transaction_read_only default_transaction_read_only transaction_deferrable plan_cache_mode cursor_tuple_fraction
  effective_cache_size effective_io_concurrency from_collapse_limit join_collapse_limit default_statistics_target
  default_tablespace default_table_access_method default_with_oids xmloption row_security
  foreign_key_checks unique_checks sql_safe_updates sql_notes sql_log_bin max_statement_time max_execution_time
  innodb_lock_wait_timeout lock_wait_timeout wait_timeout interactive_timeout net_read_timeout net_write_timeout
  group_concat_max_len sort_buffer_size join_buffer_size tmp_table_size max_heap_table_size optimizer_switch
  cte_max_recursion_depth max_recursive_iterations insert_id last_insert_id profiling`);
/**
 * More harmless settings, by pattern. An application's own settings have a dot in their names. Only a view, a formula
 * or a policy could read one, and those that do are left to SQL.
 */
const HARMLESS_FAMILIES = /\.|^(?:enable|jit|geqo|log|track|tcp|max_parallel|min_parallel)(?:_|$)|_cost$/;
const ENCODINGS = wordSet('names client_encoding');

/** The settings that SET or RESET can name by another word, as in SET SCHEMA and SET TIME ZONE. */
const ALIASES = new Map([
  ['schema', 'search_path'],
  ['time', 'timezone'],
  ['authorization', 'session_authorization'],
  ['tx_isolation', 'transaction_isolation'],
  ['all', UNNAMED],
]);

export function isHarmlessSetting(name: string, value?: string | null): boolean {
  if (ENCODINGS.has(name)) return value === null || /^utf-?8(?:mb4)?$/i.test(value ?? '');
  return HARMLESS.has(name) || HARMLESS_FAMILIES.test(name);
}

export function addSettingChange(access: SqlAccess, setting: SettingChange): void {
  const back = setting.name === 'role' && setting.value === 'none';
  if (!isHarmlessSetting(setting.name, setting.value))
    access.settings.push(back ? { ...setting, value: null } : setting);
}

/** Parses the setting's name after SET or RESET. */
export function parseSettingName(lexer: SqlLexer): string {
  const name = lexer.takePath().join('.');
  return ALIASES.get(name) ?? name;
}

const TRUE = wordSet('true t on yes 1');

/**
 * The change that a call of `set_config` makes. Each field is undefined unless it is a constant in the call, and
 * `prefix` is the constant start of a computed name.
 */
export function setConfigChange({
  name,
  prefix,
  local,
}: Record<'name' | 'prefix' | 'local', string | undefined>): SettingChange {
  // 'app.' || x and format('app.%s', x) name one of the application's own settings, whatever x is.
  const known = name ?? /^[^%]*\./.exec(prefix ?? '')?.[0] ?? UNNAMED;
  return { name: known.toLowerCase(), local: TRUE.has(local?.toLowerCase() ?? '') };
}

/** Stands for a constant in an argument's outline, which is the argument's tokens joined by spaces. */
const CONSTANT = '#';
const MAX_TOKENS = 40;
/**
 * The types to which a cast leaves a constant unchanged. Of a type with a schema, the scanner shows only the schema.
 */
const TYPE = '(?:text|varchar|character varying|name|bool|boolean|pg_catalog)';
/** Finds the syntax that leaves a constant unchanged: parentheses, any spelling of a cast, and the E of a string. */
const WRAPPING = new RegExp(`[()] |cast |(?:: :|as) ${TYPE} |(?<!\\w)(?:${TYPE}|e) (?=${CONSTANT})`, 'g');
/** Matches the outline of a concatenation that begins with a constant. */
const JOINED = new RegExp(`^(?:${CONSTANT} \\| \\| |(?:concat|format) ${CONSTANT} , )`);

/**
 * One argument of `set_config`. It is shown the tokens, and tells whether the argument is or begins with a constant.
 */
class SetConfigArgument {
  #outline = '';
  #tokens = 0;
  #first: string | undefined = undefined;

  see(lexer: SqlLexer): void {
    if (++this.#tokens > MAX_TOKENS) return;
    // Any word other than `true` is taken for a variable or a column.
    const constant = (!lexer.isName && lexer.kind !== 'mark') || lexer.is('true');
    if (constant && !this.#outline.includes(CONSTANT)) this.#first = lexer.value;
    this.#outline += `${constant ? CONSTANT : lexer.token || '"'} `;
  }

  get constant(): string | undefined {
    const whole = this.#tokens <= MAX_TOKENS && this.#outline.replace(WRAPPING, '') === `${CONSTANT} `;
    return whole ? this.#first : undefined;
  }

  get prefix(): string | undefined {
    return JOINED.test(this.#outline.replace(WRAPPING, '')) ? this.#first : undefined;
  }
}

/** Collects the arguments of one call of `set_config`, as the clause scanner passes over them. */
export class SetConfigCall {
  readonly depth: number;
  readonly #arguments = [new SetConfigArgument()];

  constructor(depth: number) {
    this.depth = depth;
  }

  /** Takes in the lexer's current token. `depth` counts the parentheses around that token. */
  see(lexer: SqlLexer, depth: number): void {
    if (depth < this.depth) return;
    if (depth === this.depth && lexer.is(',')) this.#arguments.push(new SetConfigArgument());
    else this.#arguments[this.#arguments.length - 1].see(lexer);
  }

  get setting(): SettingChange {
    const [name, value, local] = this.#arguments;
    const setting = setConfigChange({ name: name.constant, prefix: name.prefix, local: local?.constant });
    return { ...setting, value: value?.constant };
  }
}

/** Finds signs of a change to the session in SQL that is built at run time. */
const CHANGES_SESSION = /search_path|\bset\s+(?:session\s+)?(?:role|schema|authorization)\b|set_config\s*\(\s*'+role'/i;
const OWN_MIGRATION = new RegExp(MIGRATION_MARK);
const LOCAL_CHANGES =
  /\bset\s+local\s+search_path|set_config\s*\(\s*'+(?:role|search_path)'[^;()]{0,200},\s*true\s*\)/gi;

/**
 * Notes a change to the session if the current token is a string that seems to make one. Dynamic SQL cannot be parsed,
 * as a string may be only a part of it.
 */
export function noteDynamicSessionChange(lexer: SqlLexer, access: SqlAccess): void {
  if (!lexer.mentions(CHANGES_SESSION) || lexer.mentions(OWN_MIGRATION)) return;
  const lasting = CHANGES_SESSION.test((lexer.value ?? 'search_path').replace(LOCAL_CHANGES, ''));
  access.settings.push({ name: UNNAMED, local: !lasting });
}
