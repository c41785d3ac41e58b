import { setTimeout as sleep } from 'node:timers/promises';
import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import { type CommandOutcome, requirePostgres, type ShowProgress } from './command.ts';
import { type DatabaseStatistics, readStatistics } from './statistics.ts';
import { EntitySurvey, MIN_READS_PER_WRITE, pluralize, storedEntities, storedTableOf } from './survey.ts';

export interface SuggestCommand {
  readonly name: 'suggest';
  readonly maxRows: number;
  readonly minReads: number | undefined;
  /** The length of the sampling window, in milliseconds. */
  readonly sample: number | undefined;
}

/** Ten reads per minute of the window, which is ten per version check at the default `ttl`. Kept within 10 to 1000. */
const usualMinReads = (sample = Infinity) => Math.min(Math.max(Math.round(sample / 6000), 10), 1000);

/** A PostgreSQL connection that has gone idle reports its statistics up to this much later. */
const REPORTING_DELAY_MS = 10_000;

function noteFor({ tables, wasReset, onStandby }: DatabaseStatistics, sample = Infinity): string {
  const notes = [
    'Reads are scans of the table. Foreign-key checks count as scans too, and no cache saves those.',
    sample < 3 * REPORTING_DELAY_MS && 'Connections report up to 10 s late, which blurs so short a window.',
    tables.size === 0 && "This database has none of the entities' tables. Name another with --url.",
    wasReset && 'The statistics were reset during the window, so the counts are too low. Run it again.',
    onStandby && 'This server is a standby, which counts no writes. Ask the primary too.',
  ];
  return notes.filter(Boolean).join('\n');
}

function declarationLine({ class: cls, className }: EntityMetadata): string {
  // The class that MikroORM generates for a schema is empty, and has no name in its source text.
  const generated = /^class\s*(?:extends\s+\S+\s*)?{\s*}$/.test(String(cls));
  return generated ? `cached(${className})` : 'static finderCache = finderCache();';
}

/** The `suggest` command: lists the tables that are worth caching, with the line that declares each. */
export async function runSuggest(
  orm: MikroORM,
  { maxRows, sample, minReads = usualMinReads(sample) }: SuggestCommand,
  progress?: ShowProgress,
  wait: (ms: number) => Promise<unknown> = sleep,
): Promise<CommandOutcome> {
  requirePostgres(orm, 'suggest');
  const window = async (ms: number) => {
    progress?.(`Counting reads and writes for ${ms / 1000} s`);
    await wait(ms).finally(progress);
  };
  const tables = storedEntities(orm).map((meta) => storedTableOf(orm, meta));
  const statistics = await readStatistics(orm, tables, sample === undefined ? undefined : () => window(sample));
  const { suggestions: found, obstacles } = await new EntitySurvey(orm, statistics, { maxRows, minReads }).run();
  const suggestions = found.map(({ meta, ...rest }) => ({
    entity: meta.className,
    table: storedTableOf(orm, meta).name,
    ...rest,
    add: declarationLine(meta),
  }));

  const lines = suggestions.map(
    ({ entity, rows, reads, writes, reason, add }) =>
      `${entity}: ${pluralize(rows, 'row')}, ${pluralize(reads, 'read')}, ${pluralize(writes, 'write')}\n  ${reason}\n  ${add}`,
  );
  const names = suggestions.map(({ entity }) => `'${entity}'`);
  const config = names.length > 0 ? `new FinderCache({ entities: [${names.join(', ')}] })` : undefined;
  const during = sample === undefined ? '' : ` in ${sample / 1000} s`;
  const none = `No uncached table has 1 to ${maxRows} rows, ${minReads} reads or more${during}, and ${MIN_READS_PER_WRITE} reads per write.`;
  const note = noteFor(statistics, sample);
  const summary = config ? `Or declare them in the config:\n  ${config}` : none;
  const text = [...lines, summary, ...obstacles.map(({ message }) => message), note].join('\n');
  return { ok: true, text, data: { suggestions, config, obstacles, minReads, sampleMs: sample, note } };
}
