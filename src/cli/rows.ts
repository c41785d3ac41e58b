// The `rows` command and its actions: `diff` and `sync`.
import type { MikroORM } from '@mikro-orm/core';
import { showValue } from '../base/errors.ts';
import { exactMetadata } from '../mikro-orm/metadata.ts';
import { declaredRows } from '../named-rows/named-rows.ts';
import type { RowDifference } from '../named-rows/types.ts';
import { type CommandOutcome, entityNamed, UsageError } from './command.ts';

export interface RowsCommand {
  readonly name: 'rows';
  readonly action: 'diff' | 'sync';
  /** The names of entities or their tables. Empty means all that have named rows. */
  readonly args: readonly string[];
  readonly schema: string | undefined;
}

type Difference = RowDifference & { readonly entity: string };

function chooseDeclarations(orm: MikroORM, names: readonly string[]) {
  const all = declaredRows.flatMap(({ entity, members }) => {
    const meta = exactMetadata(orm, entity);
    return meta ? { meta, members } : [];
  });
  if (all.length === 0)
    throw new UsageError('No named rows are declared. Have the config import the module that calls namedRows().');
  const entities = all.map(({ meta }) => meta);
  const named = names.map((name) => entityNamed(orm, name, entities, 'has no named rows'));
  return names.length > 0 ? all.filter(({ meta }) => named.includes(meta)) : all;
}

function linesFor(difference: Difference, action: RowsCommand['action']): string[] {
  const row = `${difference.entity} ${showValue(difference.name)}`;
  if (difference.kind === 'unlisted') return [`${row} is unlisted.`];
  if (difference.kind === 'missing') return [`${row} ${action === 'sync' ? 'is inserted' : 'is missing'}.`];
  const [was, now] = action === 'sync' ? ['was', 'is now'] : ['is', 'should be'];
  return Object.entries(difference.values).map(
    ([property, { stored, declared }]) =>
      `${row}: ${property} ${was} ${showValue(stored)}, and ${now} ${showValue(declared)}.`,
  );
}

export async function runRows(orm: MikroORM, { action, args, schema }: RowsCommand): Promise<CommandOutcome> {
  const differences: Difference[] = [];
  for (const { meta, members } of chooseDeclarations(orm, args)) {
    const found = await members[action](orm.em.fork(schema ? { schema } : {}));
    for (const one of found) differences.push({ entity: meta.className, ...one });
  }
  const [missing, different, unlisted] = ['missing', 'different', 'unlisted'].map(
    (wanted) => differences.filter(({ kind }) => kind === wanted).length,
  );
  const ok = action === 'sync' || missing + different === 0;
  const remedy = ok ? '' : " Run 'rows sync'.";
  const summary =
    action === 'sync'
      ? `Rows inserted: ${missing}. Mended: ${different}.`
      : `Rows missing: ${missing}. Different: ${different}. Unlisted: ${unlisted}.${remedy}`;
  const lines = differences.flatMap((one) => linesFor(one, action));
  return { ok, text: [...lines, summary].join('\n'), data: { differences } };
}
