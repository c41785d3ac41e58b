import { type EntityManager, LockMode, QueryFlag } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import type { Hint } from '../../mikro-orm/populate.ts';
import { intentOf } from './intent.ts';

/** What the EntityManager passes to the driver. */
export interface ReadOptions {
  readonly em: EntityManager;
  readonly ctx?: object;
  readonly schema?: string;
  readonly populate?: readonly Hint[];
  readonly populateFilter?: Readonly<Record<string, unknown>> | undefined;
  readonly limit?: number;
  readonly offset?: number;
  readonly flags?: readonly string[];
  readonly fields?: readonly unknown[];
  readonly exclude?: readonly string[];
  readonly refresh?: boolean;
  readonly [name: string]: unknown;
}

type Accepts = (value: never, options: ReadOptions) => boolean;

const always = (names: string) => names.split(' ').map((name): [string, Accepts] => [name, () => true]);
const isNames = (value: unknown) => Array.isArray(value) && value.every((name) => typeof name === 'string');
const atLeast = (least: number) => (value: number) => Number.isSafeInteger(value) && value >= least;

/** The options under which memory can answer a read. Any other, known or not, sends it to SQL. */
const UNDERSTOOD = new Map<string, Accepts>([
  // Dealt with here.
  ...always('em ctx schema populate orderBy populateOrderBy populateWhere _populateWhere populateFilter strategy'),
  // Dealt with by the EntityManager, before or after the driver.
  ...always('where filters flushMode disableIdentityMap cache failHandler strict dataloader visited populateHints'),
  ...always('convertCustomTypes logging loggerContext inflightQueryAbortStrategy'),
  ...always('lookup validate filtered ignoreLazyScalarProperties store ref includeCount chunkSize'),
  ...always('before after overfetch'),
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

/** The options under which a query that goes to SQL can still do without a join. */
const UNDERSTOOD_FOR_OWNERS = new Map<string, Accepts>([...UNDERSTOOD, ...always('limit offset first last comments')]);

const SHAPING_FLAGS = ['DISTINCT', 'PAGINATE', 'DISABLE_PAGINATE', 'INFER_POPULATE', 'DISABLE_NESTED_INNER_JOIN'];

/** The options under which a statement that reads only cached tables need be sent only once. */
const UNDERSTOOD_FOR_STATEMENTS = new Map<string, Accepts>([
  ...UNDERSTOOD,
  ...always('limit offset first last fields exclude _partitionLimit unionWhere unionWhereStrategy collation using'),
  ['flags', (flags: string[]) => flags.every((flag) => SHAPING_FLAGS.includes(flag))],
]);

function refuse(understood: ReadonlyMap<string, Accepts>, options: ReadOptions): Bypass | undefined {
  if (intentOf(options) === 'refresh')
    return new Bypass('option', 'the read is a refresh', { remedy: 'Read it with a new fork instead' });
  for (const name in options) {
    const value = options[name];
    if (value === undefined || value === null || understood.get(name)?.(value as never, options)) continue;
    return new Bypass('option', `the option '${name}' needs the database`, { remedy: 'Leave it out' });
  }
  return undefined;
}

export const refuseOptions = (options: ReadOptions) => refuse(UNDERSTOOD, options);
export const refuseOwnerOptions = (options: ReadOptions) => refuse(UNDERSTOOD_FOR_OWNERS, options);
export const refuseAskedOptions = (options: ReadOptions) => refuse(UNDERSTOOD_FOR_STATEMENTS, options);
