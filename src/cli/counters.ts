import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import { show } from '../base/errors.ts';
import { type Defined, definedFor } from '../measures/counters/defined.ts';
import { entityName } from '../mikro-orm/entity.ts';
import { findMetadata } from '../mikro-orm/metadata.ts';
import { entityNamed, type Outcome, type Progress, requirePostgres, UsageError } from './command.ts';

export interface CountersCommand {
  readonly name: 'counters';
  readonly action: 'sql' | 'fill' | 'verify' | 'repair';
  /** Entities' or tables' names. */
  readonly args: readonly string[];
  readonly down: boolean;
  readonly keep: boolean | undefined;
  readonly online: boolean | undefined;
  readonly sample: number | undefined;
  readonly schema: string | undefined;
}

/** The rest are only counted. `--json` has them all. */
const MAX_LINES = 100;

export const ownerName = ({ entity }: Defined) => (entity === undefined ? undefined : entityName(entity));

export const ownersOf = (orm: MikroORM, all: readonly Defined[]) =>
  all.flatMap(({ entity }) => (entity === undefined ? [] : (findMetadata(orm, entity) ?? [])));

export const ownedBy = (orm: MikroORM, entities: readonly EntityMetadata[]) =>
  definedFor(orm).filter((one) => ownersOf(orm, [one]).some((owner) => entities.includes(owner)));

function chosen(orm: MikroORM, names: readonly string[]): Defined[] {
  const all = definedFor(orm);
  if (all.length === 0)
    throw new UsageError('No counters are defined. Have the config import the module that calls counters().');
  const named = names.map((name) => entityNamed(orm, name, ownersOf(orm, all), 'has no counters'));
  return names.length > 0 ? ownedBy(orm, named) : all;
}

async function migration(orm: MikroORM, all: readonly Defined[], command: CountersCommand): Promise<Outcome> {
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

async function fill(
  orm: MikroORM,
  all: readonly Defined[],
  { schema }: CountersCommand,
  progress: Progress | undefined,
): Promise<Outcome> {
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

async function audit(
  orm: MikroORM,
  all: readonly Defined[],
  command: CountersCommand,
  progress: Progress | undefined,
): Promise<Outcome> {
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
  const mends = action === 'repair';
  const lines = drifts
    .slice(0, MAX_LINES)
    .map(
      ({ entity, owner, name, stored, actual }) =>
        `${entity} ${show(owner)}: ${name} ${mends ? 'was' : 'is'} ${show(stored)}, and ${mends ? 'is now' : 'should be'} ${show(actual)}.`,
    );
  if (drifts.length > MAX_LINES) lines.push(`And ${drifts.length - MAX_LINES} more, which --json lists.`);
  const remedy = !mends && drifts.length > 0 ? " Run 'counters repair'." : '';
  lines.push(`Owners checked: ${owners}. Values ${mends ? 'mended' : 'wrong'}: ${drifts.length}.${remedy}`);
  return { ok: mends || drifts.length === 0, text: lines.join('\n'), data: { owners, drifts } };
}

export function counters(orm: MikroORM, command: CountersCommand, progress: Progress | undefined): Promise<Outcome> {
  requirePostgres(orm, 'counters');
  const all = chosen(orm, command.args);
  return { sql: migration, fill, verify: audit, repair: audit }[command.action](orm, all, command, progress);
}
