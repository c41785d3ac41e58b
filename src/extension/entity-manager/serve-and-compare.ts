// Chooses the driver reads that are compared with SQL: all reads in shadow, and the share that `verify` asks for.
import { IN_SHADOW } from '../../base/bypass.ts';
import { forEachJoin, relationTargetsOf } from '../../mikro-orm/metadata.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { activeTrace } from '../../tables/context/trace.ts';
import { countAnswerRows } from '../verification/comparable-answer.ts';
import { ReadVerifier } from '../verification/read-verifier.ts';
import { type DriverRead, type SendRead, type ServeRead, servedPivot, servedTables } from './driver-read.ts';
import { DriverReadReplay } from './driver-read-replay.ts';
import { flattenJoins, populateJoinsOf } from './populate-joins.ts';
import { memoryAccess } from './snapshot-reader.ts';

/** The cached tables that could contribute to the answer, starting with the read's own if that is cached. */
function involvedTables({ host, meta, where, options }: DriverRead): CachedTable[] {
  const own = servedPivot(host, meta);
  const joined = flattenJoins(populateJoinsOf(host, meta, options.populate, options)).flatMap(({ tables }) => tables);
  if (!own) return joined;
  forEachJoin(meta, [where, options.orderBy], (prop) => joined.push(...servedTables(host, relationTargetsOf(prop))));
  return [own, ...joined];
}

const isOwnTableCached = ({ meta }: DriverRead, [first]: readonly CachedTable[]) => first?.meta.class === meta.class;

/** Decides whether the read is compared, and in which mode. `share` is the rate at which it has been sampled so far. */
function comparisonMode(
  read: DriverRead,
  tables: readonly CachedTable[],
  share: number,
): 'shadow' | 'verify' | undefined {
  const { options } = read;
  // Row-level security on an uncached table could read the session context, which a replay does not have.
  if (options.em.getSessionContext?.() && !isOwnTableCached(read, tables)) return undefined;
  if (tables.some((table) => table.settings.shadow && memoryAccess(table, options) === IN_SHADOW)) return 'shadow';
  const chance = Math.random() * share;
  return tables.some(({ settings }) => settings.verify > chance) ? 'verify' : undefined;
}

/**
 * Answers a read with `serve`. If the read is chosen for comparison, also queues a replay of it. `sampled` says that
 * the sampler has picked it already.
 */
export function serveAndCompare<T>(
  read: DriverRead,
  serve: ServeRead<T>,
  send: SendRead<T>,
  sampled: boolean,
): Promise<T> {
  const { sampler } = read.host.tables;
  if (!sampler || !(sampled || (read.prepared?.sampled ?? sampler.shouldSample()))) return serve(read, send);
  const tables = involvedTables(read);
  const mode = comparisonMode(read, tables, sampled ? 0 : sampler.share);
  if (!mode) return serve(read, send);
  const verifier = ReadVerifier.of(tables[0].database);
  const resends = mode === 'shadow' && !isOwnTableCached(read, tables);
  const overBudget = resends && verifier.resendBudget.exhausted && !activeTrace();
  const replay = !overBudget && verifier.prepare(() => new DriverReadReplay(tables[0], read, serve, send));
  if (!replay) return serve(read, send);

  const served = new Set<CachedTable>();
  const submit = (result: T) => {
    if (mode === 'verify' && served.size === 0) return;
    const answer = replay.answerOf(result);
    verifier.submit(replay, {
      served: mode === 'verify' ? [...served] : undefined,
      rows: countAnswerRows(answer),
      resends,
      answer: () => answer,
    });
  };
  const result = serve({ ...read, served }, send);
  // `submit` runs before the caller continues and changes the rows. An error in it must not reach the caller.
  result.then(submit).catch(() => {});
  return result;
}
