// Chooses the calls to the driver that are compared with SQL: all those in shadow, and the share that `verify` names.
import { SHADOW } from '../../base/bypass.ts';
import { eachJoin, targetsOf } from '../../mikro-orm/metadata.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { openTrace } from '../../tables/context/trace.ts';
import { sizeOf } from '../verification/answer.ts';
import { Verifier } from '../verification/verifier.ts';
import { eachOf, joinsOf } from './joins.ts';
import { pivotTable, type Read, type Send, type Serve, servedTables } from './read.ts';
import { admission } from './reader.ts';
import { ReadTrial } from './trial.ts';

/** The cached tables whose memory could have a part in the answer, the read's own first. */
function tablesOf({ host, meta, where, options }: Read): CachedTable[] {
  const own = pivotTable(host, meta);
  const joined = eachOf(joinsOf(host, meta, options.populate, options)).flatMap(({ tables }) => tables);
  if (!own) return joined;
  eachJoin(meta, [where, options.orderBy], (prop) => joined.push(...servedTables(host, targetsOf(prop))));
  return [own, ...joined];
}

const holdsOwn = ({ meta }: Read, [first]: readonly CachedTable[]) => first?.meta.class === meta.class;

/** Whether `read` is in shadow, or else one of the share that is verified. Undefined if it is neither. */
function modeOf(read: Read, tables: readonly CachedTable[], share: number): 'shadow' | 'verify' | undefined {
  const { options } = read;
  // A policy on a table that is not cached could read the session context, which a comparison does not have.
  if (options.em.getSessionContext?.() && !holdsOwn(read, tables)) return undefined;
  if (tables.some((table) => table.settings.shadow && admission(table, options) === SHADOW)) return 'shadow';
  const chance = Math.random() * share;
  return tables.some(({ settings }) => settings.verify > chance) ? 'verify' : undefined;
}

/** Answers `read` by `serve`, and has the other side answer later if it is chosen. `picked` says that it is already. */
export function compared<T>(read: Read, serve: Serve<T>, send: Send<T>, picked: boolean): Promise<T> {
  const { sampler } = read.host.tables;
  if (!sampler || !(picked || sampler.picks())) return serve(read, send);
  const tables = tablesOf(read);
  const mode = modeOf(read, tables, picked ? 0 : sampler.share);
  if (!mode) return serve(read, send);
  const verifier = Verifier.of(tables[0].database);
  const resends = mode === 'shadow' && !holdsOwn(read, tables);
  const rationed = resends && verifier.resending.spent && !openTrace();
  const trial = !rationed && verifier.prepare(() => new ReadTrial(tables[0], read, serve, send));
  if (!trial) return serve(read, send);

  const served = new Set<CachedTable>();
  const submit = (result: T) => {
    if (mode === 'verify' && served.size === 0) return;
    const answer = trial.answerOf(result);
    verifier.submit(trial, {
      served: mode === 'verify' ? [...served] : undefined,
      rows: sizeOf(answer),
      resends,
      answer: () => answer,
    });
  };
  const result = serve({ ...read, served }, send);
  // It runs before the caller goes on, and whatever becomes of it, the caller does.
  result.then(submit).catch(() => {});
  return result;
}
