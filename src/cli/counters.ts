// The `counters` command and its actions: `sql`, `fill`, `verify` and `repair`.
import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import { showValue } from '../base/errors.ts';
import { countersRegisteredFor, type RegisteredCounters } from '../measures/counters/registry.ts';
import { entityLabel } from '../mikro-orm/entity.ts';
import { findMetadata } from '../mikro-orm/metadata.ts';
import { type CommandOutcome, entityNamed, requirePostgres, type ShowProgress, UsageError } from './command.ts';

export interface CountersCommand {
  readonly name: 'counters';
  readonly action: 'sql' | 'fill' | 'verify' | 'repair';
  /** The names of entities or their tables. Empty means all that have counters. */
  readonly args: readonly string[];
  readonly down: boolean;
  readonly keep: boolean | undefined;
  readonly online: boolean | undefined;
  readonly sample: number | undefined;
  readonly schema: string | undefined;
}

/** The most wrong values to print. The rest are only counted, but `--json` lists them all. */
const MAX_LINES = 100;

export const ownerName = ({ entity }: RegisteredCounters) => (entity === undefined ? undefined : entityLabel(entity));

export const counterOwners = (orm: MikroORM, all: readonly RegisteredCounters[]) =>
  all.flatMap(({ entity }) => (entity === undefined ? [] : (findMetadata(orm, entity) ?? [])));

export const countersOwnedBy = (orm: MikroORM, entities: readonly EntityMetadata[]) =>
  countersRegisteredFor(orm).filter((one) => counterOwners(orm, [one]).some((owner) => entities.includes(owner)));

function chooseDefinitions(orm: MikroORM, names: readonly string[]): RegisteredCounters[] {
  const all = countersRegisteredFor(orm);
  if (all.length === 0)
    throw new UsageError('No counters are defined. Have the config import the module that calls counters().');
  const named = names.map((name) => entityNamed(orm, name, counterOwners(orm, all), 'has no counters'));
  return names.length > 0 ? countersOwnedBy(orm, named) : all;
}

async function migrationSql(
  orm: MikroORM,
  all: readonly RegisteredCounters[],
  command: CountersCommand,
): Promise<CommandOutcome> {
  const { down, schema, keep, online } = command;
  const each = await Promise.all(all.map(({ counters }) => counters.sql(orm, { schema, keep, online })));
  const sql = {
    up: each.map(({ up }) => up).join('\n'),
    down: each
      .map((one) => one.down)
      .reverse()
      .join('\n'),
  };
  return { ok: true, text: down ? sql.down : sql.up, data: sql };
}

async function fillCounters(
  orm: MikroORM,
  all: readonly RegisteredCounters[],
  { schema }: CountersCommand,
  progress: ShowProgress | undefined,
): Promise<CommandOutcome> {
  let owners = 0;
  for (const defined of all) {
    const before = owners;
    const filling = defined.counters.fill?.(orm.em.fork(schema ? { schema } : {}), {
      onProgress({ done, total }) {
        owners = before + done;
        progress?.(`${ownerName(defined)}: ${done} of ${total} owners`);
      },
    });
    await filling?.finally(progress);
  }
  return { ok: true, text: `Owners filled: ${owners}. All counters can be read.`, data: { owners } };
}

async function auditCounters(
  orm: MikroORM,
  all: readonly RegisteredCounters[],
  command: CountersCommand,
  progress: ShowProgress | undefined,
): Promise<CommandOutcome> {
  const { action, sample, schema } = command;
  const drifts: { entity: string | undefined; owner: unknown; name: string; stored: unknown; actual: unknown }[] = [];
  let owners = 0;
  for (const defined of all) {
    const [entity, before] = [ownerName(defined), owners];
    const found = await defined.counters[action as 'verify' | 'repair'](orm.em.fork(schema ? { schema } : {}), {
      sample,
      onProgress({ done, total, wrong }) {
        owners = before + done;
        progress?.(`${entity}: ${done} of ${total} owners, ${wrong} wrong`);
      },
    }).finally(progress);
    for (const drift of found) drifts.push({ entity, ...drift });
  }
  const repairs = action === 'repair';
  const lines = drifts
    .slice(0, MAX_LINES)
    .map(
      ({ entity, owner, name, stored, actual }) =>
        `${entity} ${showValue(owner)}: ${name} ${repairs ? 'was' : 'is'} ${showValue(stored)}, and ${repairs ? 'is now' : 'should be'} ${showValue(actual)}.`,
    );
  if (drifts.length > MAX_LINES) lines.push(`And ${drifts.length - MAX_LINES} more, which --json lists.`);
  const remedy = !repairs && drifts.length > 0 ? " Run 'counters repair'." : '';
  lines.push(`Owners checked: ${owners}. Values ${repairs ? 'mended' : 'wrong'}: ${drifts.length}.${remedy}`);
  return { ok: repairs || drifts.length === 0, text: lines.join('\n'), data: { owners, drifts } };
}

export function runCounters(
  orm: MikroORM,
  command: CountersCommand,
  progress: ShowProgress | undefined,
): Promise<CommandOutcome> {
  requirePostgres(orm, 'counters');
  const all = chooseDefinitions(orm, command.args);
  return { sql: migrationSql, fill: fillCounters, verify: auditCounters, repair: auditCounters }[command.action](
    orm,
    all,
    command,
    progress,
  );
}
