import { nameOf, type Syntax, tokenize } from './tokens.ts';

export interface Write {
  readonly kind: 'write';
  /** Lower-case names, among which are the tables written. Absent: any table. */
  readonly tables?: readonly string[];
  /** Whether the statement may remove rows or set one of these columns, which a foreign key would pass on. */
  disturbs(columns: ReadonlySet<string>): boolean;
}

/** What a statement does that the cache must know of. `strict` is repeatable read or above; absent is the default. */
export type Effect =
  | Write
  | { readonly kind: 'begin'; readonly strict: boolean | undefined }
  | { readonly kind: 'isolate'; readonly strict: boolean }
  | { readonly kind: 'commit' | 'rollback'; readonly chain: boolean };

const NONE: readonly Effect[] = [];
const ANY_WRITE: Write = { kind: 'write', disturbs: () => true };

const words = (list: string) => new Set(list.split(' '));
/** Statements that are not listed anywhere here, such as DDL and CALL, count as a write to every table. */
const HARMLESS = words(
  'select values table show reset savepoint release lock unlock listen unlisten notify declare fetch move close ' +
    'deallocate discard vacuum analyze checkpoint comment pragma describe desc kill reindex',
);
const SCANNED = words('with insert replace update delete merge explain (');
const BEFORE_TARGET = words('or replace rollback abort fail ignore low_priority high_priority delayed into only');
/** After these, `update` starts no statement: a row lock, an upsert or a MERGE action. */
const BEFORE_OTHER_UPDATE = words('for key do then');

const NAME = String.raw`(?:"[^"]+"|\x60[^\x60]+\x60)`;
/** The forms that MikroORM writes, which name their one table first. */
const PLAIN_WRITE = new RegExp(
  String.raw`^(?:insert into|update|delete from) (?:${NAME}\.)?(${NAME})(?: as ${NAME})?(?:$| \(| (?:set|where|values|default|returning) )`,
);

const namesIn = (tokens: readonly string[]) => tokens.flatMap((token) => nameOf(token) ?? []);

function namesUntil(tokens: readonly string[], from: number, ...stops: string[]): string[] {
  let end = from;
  while (end < tokens.length && !stops.includes(tokens[end])) end++;
  return namesIn(tokens.slice(from, end));
}

/** The last part of the dotted name that follows any modifiers. */
function targetAt(tokens: readonly string[], from: number): string[] {
  let i = from;
  while (BEFORE_TARGET.has(tokens[i])) i++;
  while (tokens[i + 1] === '.') i += 2;
  return namesIn(tokens.slice(i, i + 1));
}

function assigns(tokens: readonly string[], columns: ReadonlySet<string>): boolean {
  return tokens.some((token, i) => {
    if (tokens[i + 1] !== '=') return false;
    if (token === ')') return tokens[i + 2] === '(' || tokens[i + 2] === 'row';
    let start = i;
    while (tokens[start - 1] === '.') start -= 2;
    return columns.has(nameOf(token) ?? '') && ['set', ',', 'update'].includes(tokens[start - 1]);
  });
}

function scanWrites(tokens: readonly string[]): readonly Effect[] {
  const tables: string[] = [];
  let removes = false;
  tokens.forEach((token, i) => {
    if (tokens[i - 1] === 'then' || tokens[i + 1] === '(') return;
    if (token === 'insert' || token === 'replace' || token === 'merge') {
      if (tokens[i - 1] !== 'or') tables.push(...targetAt(tokens, i + 1));
      removes ||= token !== 'insert';
    } else if (token === 'update' && !BEFORE_OTHER_UPDATE.has(tokens[i - 1])) {
      // MySQL can write every table that is joined here, and by an alias.
      tables.push(...namesUntil(tokens, i + 1, 'set'));
    } else if (token === 'delete') {
      tables.push(...namesUntil(tokens, i + 1, 'where', 'returning'));
      removes = true;
    }
  });
  return tables.length > 0 ? [{ kind: 'write', tables, disturbs: (keys) => removes || assigns(tokens, keys) }] : NONE;
}

function strictness(tokens: readonly string[]): boolean | undefined {
  if (!tokens.includes('isolation')) return undefined;
  return !tokens.includes('committed');
}

function statementEffects(tokens: readonly string[]): readonly Effect[] {
  const [head, second] = tokens;
  const chain = tokens.includes('chain') && !tokens.includes('no');
  switch (head) {
    case 'begin':
    case 'start':
      return second === 'not' ? [ANY_WRITE] : [{ kind: 'begin', strict: strictness(tokens) }];
    case 'commit':
    case 'end':
      return second === 'prepared' ? [ANY_WRITE] : [{ kind: 'commit', chain }];
    case 'rollback':
    case 'abort':
      return tokens.includes('to') || second === 'prepared' ? NONE : [{ kind: 'rollback', chain }];
    case 'prepare':
      return second === 'transaction' ? [{ kind: 'rollback', chain: false }] : NONE;
    case 'set': {
      const strict = second === 'transaction' ? strictness(tokens) : undefined;
      if (strict !== undefined) return [{ kind: 'isolate', strict }];
      // These change what the transaction sees, as a stricter isolation level does.
      const other = ['role', 'authorization', 'search_path', 'schema', 'transaction_isolation'];
      return tokens.some((token) => other.includes(token)) ? [{ kind: 'isolate', strict: true }] : NONE;
    }
    case 'truncate':
    case 'refresh':
      return [{ kind: 'write', tables: namesIn(tokens), disturbs: () => true }];
    case 'copy':
      return second === '('
        ? scanWrites(tokens)
        : [{ kind: 'write', tables: targetAt(tokens, 1), disturbs: () => false }];
    case 'create':
      return second === 'temp' || second === 'temporary' ? NONE : [ANY_WRITE];
    default:
      if (SCANNED.has(head)) return scanWrites(tokens);
      return HARMLESS.has(head) ? NONE : [ANY_WRITE];
  }
}

/** Every flush sends two of these. */
const COMMON = new Map(
  ['begin', 'commit', 'BEGIN;', 'COMMIT;'].map((sql) => [sql, statementEffects(tokenize(sql, 'postgres')[0])]),
);

/**
 * Reads SQL for its effects. It errs towards naming too many tables, never too few.
 * `matters` says whether a write to a table can reach a cached one; if not, the statement is not parsed.
 */
export function effectsOf(sql: string, syntax: Syntax, matters: (table: string) => boolean): readonly Effect[] {
  const common = sql.length < 8 && COMMON.get(sql);
  if (common) return common;
  if (sql.startsWith('select set_config(') && /'(?:role|search_path)'/i.test(sql)) {
    return [{ kind: 'isolate', strict: true }];
  }
  if (!sql.includes(';')) {
    if (sql.startsWith('select ')) return NONE;
    const target = PLAIN_WRITE.exec(sql)?.[1];
    if (target && !matters(target.slice(1, -1).toLowerCase())) return NONE;
  }
  return tokenize(sql, syntax).flatMap(statementEffects);
}
