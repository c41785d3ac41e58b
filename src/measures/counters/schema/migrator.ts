// The migrator compares entities with a snapshot of the schema, so that file has the counters too. See docs/formats.md.
import { readFile, writeFile } from 'node:fs/promises';
import { COUNTER_PREFIX } from '../../../database/reserved-names.ts';
import { wrapMethod } from '../../../extension/hooks/wrap.ts';
import type { OrmInternal } from '../../../mikro-orm/internals.ts';
import type { Installation } from '../sql/plan.ts';
import { actualInstallations, type CounterSchemaSetup, declaredInstallations } from './installations.ts';
import { rejoinDoBlocks } from './script-format.ts';

const SNAPSHOT_KEY = `${COUNTER_PREFIX}definitions`;

const snapshotPathOf = async (migrator: OrmInternal): Promise<string> =>
  migrator.getSnapshotPath?.() ?? migrator.snapshotPath;
const readSnapshot = async (migrator: OrmInternal) =>
  JSON.parse(await readFile(await snapshotPathOf(migrator), 'utf8'));

/** The migrator that has read each snapshot. */
const migratorBySchema = new WeakMap<object, object>();

/** Undefined if the schema is no snapshot, or one that says nothing of counters. */
export async function installationsInSnapshot(schema: object): Promise<Installation[] | undefined> {
  return migratorBySchema.has(schema) ? (await readSnapshot(migratorBySchema.get(schema)))[SNAPSHOT_KEY] : undefined;
}

/** In one order, whether they come from the code or the database, so that the file changes only with them. */
async function writeToSnapshot(migrator: OrmInternal, all: readonly Installation[]): Promise<void> {
  const idOf = ({ prefix, schema }: Installation) => `${prefix}${schema}`;
  const sorted = [...all].sort((a, b) => (idOf(a) < idOf(b) ? -1 : 1));
  const content = await readSnapshot(migrator);
  if (JSON.stringify(content[SNAPSHOT_KEY]) === JSON.stringify(sorted)) return;
  await writeFile(await snapshotPathOf(migrator), JSON.stringify({ ...content, [SNAPSHOT_KEY]: sorted }, null, 2));
}

const extended = new WeakSet<object>();

export function extendMigrator(migrator: OrmInternal, declaration: CounterSchemaSetup): void {
  if (extended.has(migrator)) return;
  extended.add(migrator);
  const { options } = migrator;
  const scope = { includeWildcardSchema: options.includeWildcardSchema };
  const following = (name: string, then: (result: OrmInternal, ...args: OrmInternal[]) => unknown) =>
    wrapMethod('Migrator', migrator, name, (original) => (...args) => {
      const result = original.apply(migrator, args);
      return result instanceof Promise ? result.then((value) => then(value, ...args)) : then(result, ...args);
    });
  following('getSchemaFromSnapshot', (schema) => {
    if (schema) migratorBySchema.set(schema, migrator);
    return schema;
  });
  following('getSchemaDiff', ({ up, down }) => ({ up: rejoinDoBlocks(up), down: rejoinDoBlocks(down) }));
  // It is given a schema only by `runMigrations`.
  following('storeCurrentSchema', async (_, schema) => {
    if (options.snapshot && !schema) await writeToSnapshot(migrator, await declaredInstallations(declaration, scope));
  });
  // From 6.6 the snapshot then follows the database. 7.2 rewrites it only for a change that it can see.
  wrapMethod('Migrator', migrator, 'runMigrations', (original) => async (method, given) => {
    const within = { home: given?.schema ?? options.schema, ctx: given?.transaction };
    const done = await original.call(migrator, method, given);
    const follows = async () => options.snapshotOnMigrate ?? !(SNAPSHOT_KEY in (await readSnapshot(migrator)));
    const update = async () =>
      (await follows()) && writeToSnapshot(migrator, await actualInstallations(declaration, scope, within));
    // As MikroORM does, for a deployment that has no snapshot or cannot write to it.
    if (done.length > 0 && options.snapshot) await update().catch(() => {});
    return done;
  });
}
