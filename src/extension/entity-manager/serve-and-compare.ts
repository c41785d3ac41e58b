// Chooses the calls to the driver that are compared with SQL: all those in shadow, and the share that `verify` names.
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

/** The cached tables whose memory could have a part in the answer, the read's own first. */
function involvedTables({ host, meta, where, options }: DriverRead): CachedTable[] {
  const own = servedPivot(host, meta);
  const joined = flattenJoins(populateJoinsOf(host, meta, options.populate, options)).flatMap(({ tables }) => tables);
  if (!own) return joined;
  forEachJoin(meta, [where, options.orderBy], (prop) => joined.push(...servedTables(host, relationTargetsOf(prop))));
  return [own, ...joined];
}

const isOwnTableCached = ({ meta }: DriverRead, [first]: readonly CachedTable[]) => first?.meta.class === meta.class;

/** Whether `read` is in shadow, or else one of the share that is verified. Undefined if it is neither. */
function comparisonMode(
  read: DriverRead,
  tables: readonly CachedTable[],
  share: number,
): 'shadow' | 'verify' | undefined {
  const { options } = read;
  // A policy on a table that is not cached could read the session context, which a comparison does not have.
  if (options.em.getSessionContext?.() && !isOwnTableCached(read, tables)) return undefined;
  if (tables.some((table) => table.settings.shadow && memoryAccess(table, options) === IN_SHADOW)) return 'shadow';
  const chance = Math.random() * share;
  return tables.some(({ settings }) => settings.verify > chance) ? 'verify' : undefined;
}

/** Answers `read` by `serve`, and has the other side answer later if it is chosen. `picked` says that it is already. */
export function serveAndCompare<T>(
  read: DriverRead,
  serve: ServeRead<T>,
  send: SendRead<T>,
  picked: boolean,
): Promise<T> {
  const { sampler } = read.host.tables;
  if (!sampler || !(picked || sampler.shouldSample())) return serve(read, send);
  const tables = involvedTables(read);
  const mode = comparisonMode(read, tables, picked ? 0 : sampler.share);
  if (!mode) return serve(read, send);
  const verifier = ReadVerifier.of(tables[0].database);
  const resends = mode === 'shadow' && !isOwnTableCached(read, tables);
  const rationed = resends && verifier.resendBudget.exhausted && !activeTrace();
  const trial = !rationed && verifier.prepare(() => new DriverReadReplay(tables[0], read, serve, send));
  if (!trial) return serve(read, send);

  const served = new Set<CachedTable>();
  const submit = (result: T) => {
    if (mode === 'verify' && served.size === 0) return;
    const answer = trial.answerOf(result);
    verifier.submit(trial, {
      served: mode === 'verify' ? [...served] : undefined,
      rows: countAnswerRows(answer),
      resends,
      answer: () => answer,
    });
  };
  const result = serve({ ...read, served }, send);
  // It runs before the caller goes on, and whatever becomes of it, the caller does.
  result.then(submit).catch(() => {});
  return result;
}
