// The arguments and the answer of a finder's `query` and `count`.
import { checkOptions, isNameList, type OptionRule, optionRules } from '../base/option-rules.ts';
import type { SnapshotStamp } from '../extension/entity-manager/snapshot-stamps.ts';
import type { SharedRows } from '../tables/snapshot/indexed-rows.ts';
import type { MatchedRows } from './match-shared-rows.ts';

interface GivenOptions {
  readonly orderBy?: object | undefined;
  readonly limit?: number;
  readonly offset?: number;
  readonly populate?: readonly string[] | false;
}

export interface FinderQuery {
  readonly method: 'find' | 'count';
  readonly where: unknown;
  readonly options: GivenOptions | undefined;
}

export type QueryAnswer = SharedRows | number;

/** An answer that follows from the query, the caller's filters and these snapshots alone. */
export interface KeptQuery {
  readonly answer: QueryAnswer;
  readonly stamps: readonly SnapshotStamp[];
  /** Set if the rows are those that lookups get. */
  readonly matched: MatchedRows | undefined;
  readonly bytes: number;
}

const OPTIONS: Record<keyof GivenOptions, OptionRule> = {
  orderBy: optionRules.order,
  limit: optionRules.wholeNumber,
  offset: optionRules.wholeNumber,
  populate: ['an array of property paths', (v) => v === false || isNameList(v)],
};

export function checkQuery(entity: string, { options }: FinderQuery): void {
  if (options !== undefined) checkOptions('query()', options, OPTIONS, entity);
}
