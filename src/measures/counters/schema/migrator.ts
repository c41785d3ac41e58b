// MikroORM's migrator compares the entities with a snapshot file of the schema. This keeps the counters' definitions in
// that file too: see docs/formats.md.
import { readFile, writeFile } from 'node:fs/promises';
import { COUNTER_PREFIX } from '../../../database/reserved-names.ts';
import { oncePer, wrapMethod } from '../../../extension/hooks/wrap.ts';
import type { OrmInternal } from '../../../mikro-orm/internals.ts';
import type { Installation } from '../sql/plan.ts';
import { actualInstallations, type CounterSchemaSetup, declaredInstallations } from './installations.ts';
import { rejoinDoBlocks } from './script-format.ts';

const SNAPSHOT_KEY = `${COUNTER_PREFIX}definitions`;

const snapshotPathOf = async (migrator: OrmInternal): Promise<string> =>
  migrator.getSnapshotPath?.() ?? migrator.snapshotPath;
const readSnapshot = async (migrator: OrmInternal) =>
  JSON.parse(await readFile(await snapshotPathOf(migrator), 'utf8'));

/** For each schema object that came from a snapshot file, the migrator that read it. */
const migratorBySchema = new WeakMap<object, object>();

/**
 * The definitions in the file that `schema` came from. Undefined if it came from none, or the file has no such list.
 */
export async function installationsInSnapshot(schema: object): Promise<Installation[] | undefined> {
  return migratorBySchema.has(schema) ? (await readSnapshot(migratorBySchema.get(schema)))[SNAPSHOT_KEY] : undefined;
}

/**
 * Stores the definitions in a fixed order, so that the file is the same whether they came from code or the database.
 */
async function writeToSnapshot(migrator: OrmInternal, all: readonly Installation[]): Promise<void> {
  const idOf = ({ prefix, schema }: Installation) => `${prefix}${schema}`;
  const sorted = [...all].sort((a, b) => (idOf(a) < idOf(b) ? -1 : 1));
  const content = await readSnapshot(migrator);
  if (JSON.stringify(content[SNAPSHOT_KEY]) === JSON.stringify(sorted)) return;
  await writeFile(await snapshotPathOf(migrator), JSON.stringify({ ...content, [SNAPSHOT_KEY]: sorted }, null, 2));
}

/** Wraps one migrator, so that its snapshot has the definitions and its migrations keep our statements whole. */
export const extendMigrator = oncePer((migrator: OrmInternal, setup: CounterSchemaSetup) => {
  const { options } = migrator;
  const scope = { includeWildcardSchema: options.includeWildcardSchema };
  const wrapAfter = (name: string, then: (result: OrmInternal, ...args: OrmInternal[]) => unknown) =>
    wrapMethod('Migrator', migrator, name, (original) => (...args) => {
      const result = original.apply(migrator, args);
      return result instanceof Promise ? result.then((value) => then(value, ...args)) : then(result, ...args);
    });
  wrapAfter('getSchemaFromSnapshot', (schema) => {
    if (schema) migratorBySchema.set(schema, migrator);
    return schema;
  });
  wrapAfter('getSchemaDiff', ({ up, down }) => ({ up: rejoinDoBlocks(up), down: rejoinDoBlocks(down) }));
  // Only `runMigrations` passes a schema, and its wrapper below deals with that case.
  wrapAfter('storeCurrentSchema', async (_, schema) => {
    if (options.snapshot && !schema) await writeToSnapshot(migrator, await declaredInstallations(setup, scope));
  });
  // From MikroORM 6.6, running migrations rewrites the snapshot from the database, which loses our list. Version 7.2
  // rewrites it only for a change that it can see, which a change of counters is not.
  wrapMethod('Migrator', migrator, 'runMigrations', (original) => async (method, given) => {
    const within = { home: given?.schema ?? options.schema, ctx: given?.transaction };
    const done = await original.call(migrator, method, given);
    const follows = async () => options.snapshotOnMigrate ?? !(SNAPSHOT_KEY in (await readSnapshot(migrator)));
    const update = async () =>
      (await follows()) && writeToSnapshot(migrator, await actualInstallations(setup, scope, within));
    // Errors are ignored, as MikroORM ignores them: a deployment may have no snapshot, or be unable to write it.
    if (done.length > 0 && options.snapshot) await update().catch(() => {});
    return done;
  });
});
