import { type EntityManager, LockMode, QueryFlag } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import type { PopulateHint } from '../../mikro-orm/populate-hints.ts';
import { intentOf } from './intent.ts';

/** The find options that the EntityManager passes to the driver. */
export interface ReadOptions {
  readonly em: EntityManager;
  readonly ctx?: object;
  readonly schema?: string;
  readonly populate?: readonly PopulateHint[];
  readonly populateFilter?: Readonly<Record<string, unknown>> | undefined;
  readonly limit?: number;
  readonly offset?: number;
  readonly flags?: readonly string[];
  readonly fields?: readonly unknown[];
  readonly exclude?: readonly string[];
  readonly refresh?: boolean;
  readonly [name: string]: unknown;
}

type OptionTest = (value: never, options: ReadOptions) => boolean;

const anyValue = (names: string) => names.split(' ').map((name): [string, OptionTest] => [name, () => true]);
const isNames = (value: unknown) => Array.isArray(value) && value.every((name) => typeof name === 'string');
const atLeast = (least: number) => (value: number) => Number.isSafeInteger(value) && value >= least;

/** The options, and their values, with which memory can answer a read. Any other option sends the read to SQL. */
const UNDERSTOOD = new Map<string, OptionTest>([
  // Implemented by the code in this folder.
  ...anyValue('em ctx schema populate orderBy populateOrderBy populateWhere _populateWhere populateFilter strategy'),
  // Handled by the EntityManager, before or after it calls the driver.
  ...anyValue('where filters flushMode disableIdentityMap cache failHandler strict dataloader visited populateHints'),
  ...anyValue('convertCustomTypes logging loggerContext inflightQueryAbortStrategy'),
  ...anyValue('lookup validate filtered ignoreLazyScalarProperties store ref includeCount chunkSize'),
  ...anyValue('before after overfetch'),
  ['first', atLeast(1)],
  ['last', atLeast(1)],
  ['mapResults', (maps: boolean) => !maps],
  ['mergeResults', (merges: boolean) => merges],
  ['limit', atLeast(1)],
  ['offset', atLeast(0)],
  ['fields', isNames],
  ['exclude', isNames],
  ['flags', (flags: string[]) => flags.every((flag) => flag === QueryFlag.DISABLE_PAGINATE)],
  ['lockMode', (mode: LockMode) => mode === LockMode.NONE],
  ['connectionType', (type: string) => type === 'read'],
  ['signal', (signal: AbortSignal) => !signal.aborted],
  ['refresh', (refresh: boolean, options) => !refresh || intentOf(options) === 'load'],
]);

/** The options with which a query that goes to SQL can still have its joins replaced from memory. */
const UNDERSTOOD_FOR_OWNERS = new Map<string, OptionTest>([
  ...UNDERSTOOD,
  ...anyValue('limit offset first last comments'),
]);

const SHAPING_FLAGS = ['DISTINCT', 'PAGINATE', 'DISABLE_PAGINATE', 'INFER_POPULATE', 'DISABLE_NESTED_INNER_JOIN'];

/** The options with which a statement's result may be kept in the statement cache. */
const UNDERSTOOD_FOR_STATEMENTS = new Map<string, OptionTest>([
  ...UNDERSTOOD,
  ...anyValue('limit offset first last fields exclude _partitionLimit unionWhere unionWhereStrategy collation using'),
  ['flags', (flags: string[]) => flags.every((flag) => SHAPING_FLAGS.includes(flag))],
]);

function bypassForUnlisted(understood: ReadonlyMap<string, OptionTest>, options: ReadOptions): Bypass | undefined {
  if (intentOf(options) === 'refresh')
    return new Bypass('option', 'the read is a refresh', { remedy: 'Read it with a new fork instead' });
  for (const name in options) {
    const value = options[name];
    if (value === undefined || value === null || understood.get(name)?.(value as never, options)) continue;
    return new Bypass('option', `the option '${name}' needs the database`, { remedy: 'Leave it out' });
  }
  return undefined;
}

export const bypassForOptions = (options: ReadOptions) => bypassForUnlisted(UNDERSTOOD, options);
export const bypassForOwnerOptions = (options: ReadOptions) => bypassForUnlisted(UNDERSTOOD_FOR_OWNERS, options);
export const bypassForStatementOptions = (options: ReadOptions) =>
  bypassForUnlisted(UNDERSTOOD_FOR_STATEMENTS, options);
