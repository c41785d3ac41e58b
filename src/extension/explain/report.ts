import { isAbsolute, relative } from 'node:path';
import { groupBy } from '../../base/maps.ts';
import type { ExplainedRead } from './explained-reads.ts';

const MAX_SQL = 110;

function shortenSql(sql: string): string {
  // A long statement loses its column list first, since its tables and condition tell the reader more.
  const line = sql.replace(/\s+/g, ' ').trim();
  const text = line.length > MAX_SQL ? line.replace(/^select .+? from /i, 'select … from ') : line;
  return text.length > MAX_SQL ? `${text.slice(0, MAX_SQL - 1)}…` : text;
}

function relativeCallSite(site: string): string {
  const near = isAbsolute(site) ? relative(process.cwd(), site) : site;
  return near.startsWith('..') ? site : near;
}

function linesFor(group: readonly ExplainedRead[]): string[] {
  const [{ entity, reason, detail, sql, site }] = group;
  const head = `${String(group.length).padStart(4)} × ${entity} from ${reason ? `SQL (${reason})` : 'memory'}`;
  const more = [detail && detail[0].toUpperCase() + detail.slice(1), sql && shortenSql(sql)];
  return [
    site ? `${head} at ${relativeCallSite(site)}` : head,
    ...more.flatMap((line) => (line ? `       ${line}` : [])),
  ];
}

/** Groups the reads by entity, cause and call site, and lists those that sent SQL first. */
export function formatExplanation(reads: readonly ExplainedRead[]): string {
  const sent = reads.filter(({ source }) => source === 'sql');
  const sorted = [...sent, ...reads.filter(({ source }) => source === 'memory')];
  const groups = groupBy(sorted, ({ entity, detail, site, sql }) => [entity, detail, site ?? sql].join('\0'));
  const total = `Reads of cached tables: ${reads.length - sent.length} from memory, ${sent.length} from SQL.`;
  return [total, ...[...groups.values()].flatMap(linesFor)].join('\n');
}
