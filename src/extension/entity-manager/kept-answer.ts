// Keeps the rows or the count that memory has given the driver, and gives them again while the snapshots last.
import type { EntityMetadata } from '@mikro-orm/core';
import { copyColumnValue, copyRowData } from '../../base/copy.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { ROWS_PER_STATEMENT } from '../../tables/reload-throttle.ts';
import { countHit, type DriverRead, hydratingManager } from './driver-read.ts';
import type { JoinTree } from './join-tree.ts';
import { tablesNeededBy } from './look-ahead.ts';
import { pinTables } from './open-readers.ts';
import { bypassForOptions } from './read-options.ts';
import { pinStamped, type SnapshotStamp, stampsOf } from './snapshot-stamps.ts';
import { hasNoEntities } from './stitch.ts';

export type DriverAnswer = RowData[] | number;

export interface KeptAnswer {
  readonly answer: DriverAnswer;
  readonly stamps: readonly SnapshotStamp[];
  /** The table of each alias. */
  readonly hits: readonly CachedTable[];
  /** The entities whose repeated rows are given by key alone, which is right only if the identity map has none yet. */
  readonly shortened: readonly EntityMetadata[];
}

/** Copies an answer for keeping. Undefined if a table that the read needs is not held whole. */
export function keepAnswer({ read, root, joined }: JoinTree, answer: DriverAnswer): KeptAnswer | undefined {
  const aliases = [root, ...joined];
  const stamps = stampsOf([...aliases.map(({ reader }) => reader.pinned), ...pinTables(read, tablesNeededBy(read))]);
  const hits = aliases.map(({ reader }) => reader.table);
  const shortened = joined.filter((alias) => alias.shortened).map(({ meta }) => meta);
  return stamps && { answer: copyColumnValue(answer) as DriverAnswer, stamps, hits, shortened };
}

/** Answers a read with a copy of the kept answer. Undefined if the read must be worked out again. */
export function reuseAnswer(read: DriverRead, kept: KeptAnswer): DriverAnswer | undefined {
  const { call, root, options } = read;
  const { answer, stamps, hits, shortened } = kept;
  if ((root && !call.lookedAhead) || bypassForOptions(options)) return undefined;
  if (!shortened.every((meta) => hasNoEntities(hydratingManager(read), meta))) return undefined;
  if (!pinStamped(read, stamps)) return undefined;
  call.lookedAhead = true;
  call.readerCount += hits.length;
  call.noteAnswer(read, 'memory');
  for (const table of hits) countHit(read, table);
  if (typeof answer === 'number') return answer;
  hits[0].monitor.extraSavings += answer.length / ROWS_PER_STATEMENT;
  return answer.map(copyRowData);
}
