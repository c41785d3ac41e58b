// Wraps MikroORM's schema generator so that it writes the counters' SQL beside its own. The migrator gets its SQL from
// the generator too.
import type { Configuration } from '@mikro-orm/core';
import { FinderCacheError } from '../../../base/errors.ts';
import { oncePer, prototypeWith, wrapMethod } from '../../../extension/hooks/wrap.ts';
import { dialectOf } from '../../../mikro-orm/create-sql-client.ts';
import type { OrmInternal } from '../../../mikro-orm/internals.ts';
import { hideCountersEverywhere } from '../schema-diff.ts';
import { downSql } from '../sql/migration.ts';
import { DefinitionNames } from '../sql/names.ts';
import { SchemaAlterations } from './alterations.ts';
import {
  actualInstallations,
  type CounterSchemaSetup,
  declaredInstallations,
  type GeneratorScope,
  isManagedHere,
} from './installations.ts';
import { installStatements, migrationScript, withInferredPlan } from './migration-script.ts';
import { extendMigrator, installationsInSnapshot } from './migrator.ts';
import { joinScript } from './script-format.ts';

interface GeneratorOptions extends GeneratorScope {
  readonly safe?: boolean;
  readonly fromSchema?: object;
}

/**
 * Runs after one of the generator's methods. It gets that method's result, and returns what the caller gets instead.
 */
type GeneratorHook = (setup: CounterSchemaSetup, options: GeneratorOptions, own: OrmInternal) => Promise<unknown>;

/**
 * The definitions that a migration starts from: those in the migrator's snapshot or, without one, in the database. A
 * snapshot from before `CounterSchema` was added says nothing of counters. The database, if it can be reached, then
 * tells what `down` must restore, and its definitions count as unsound, so that `up` installs them all again.
 */
async function previousInstallations(setup: CounterSchemaSetup, options: GeneratorOptions, statements: string) {
  const alterations = new SchemaAlterations(statements);
  const found = () => actualInstallations(setup, options, { abandoned: alterations.droppedSchemas });
  const unsure = async () => (await found().catch(() => [])).map((one) => ({ ...one, sound: false }));
  const all = options.fromSchema
    ? ((await installationsInSnapshot(options.fromSchema)) ?? (await unsure()))
    : await found();
  return all.filter(
    (one) => isManagedHere(setup, options, one) || alterations.dropsOwnerOf(one) || alterations.breaks(one),
  );
}

const addToMigration: GeneratorHook = async (setup, options, { up, down }) => {
  const to = await declaredInstallations(setup, options);
  const from = (await previousInstallations(setup, options, up)).map((old) => withInferredPlan(old, to));
  const how = { online: setup.online, keep: options.safe };
  return {
    up: migrationScript(up, from, to, how),
    down: down === undefined ? undefined : migrationScript(down, to, from, how),
  };
};

/**
 * For `schema.clear()`: empties the ledger of counters with no owner. Other values go when their owners are truncated.
 */
const clearOwnerless: GeneratorHook = async (setup, options) => {
  const { em } = setup.orm;
  const { plan } = (await declaredInstallations(setup, options)).find((one) => !one.plan?.owner) ?? {};
  if (!plan) return;
  const sql = `do $$ begin delete from ${new DefinitionNames(plan).ledger}; exception when undefined_table then null; end $$`;
  await em.getConnection('write').execute(sql, [], 'run', em.getTransactionContext());
};

const GENERATOR_HOOKS: Record<string, GeneratorHook> = {
  getCreateSchemaSQL: async (setup, options, own) =>
    joinScript([], own, installStatements(await declaredInstallations(setup, options), setup)),
  async getDropSchemaSQL(setup, options, statements) {
    const own = (await actualInstallations(setup, options)).filter((one) => isManagedHere(setup, options, one));
    return joinScript(
      own.map((one) => downSql(one)),
      statements,
      [],
    );
  },
  getUpdateSchemaSQL: async (setup, options, up) => ((await addToMigration(setup, options, { up })) as OrmInternal).up,
  getUpdateSchemaMigrationSQL: addToMigration,
};

const GENERATOR_KEY = '@mikro-orm/schema-generator';
const setups = new WeakMap<Configuration, CounterSchemaSetup>();

/** Wraps the generator's prototype and not the instance, because MikroORM 6's migrator makes a generator of its own. */
const extendGenerator = oncePer((prototype: object) => {
  const clear = 'clearDatabase' in prototype ? 'clearDatabase' : 'clear';
  for (const [name, add] of Object.entries({ ...GENERATOR_HOOKS, [clear]: clearOwnerless })) {
    wrapMethod('SchemaGenerator', prototype, name, (original) => {
      return async function (options) {
        const [setup, own] = [setups.get(this.config), await original.call(this, options)];
        return setup ? add(setup, options ?? {}, own) : own;
      };
    });
  }
});

/** Calls `extend` with the tool that `target.getExtension` returns for `key`, each time that it is asked for. */
function onExtension(owner: string, target: object, key: string, extend: (tool: object) => void): void {
  wrapMethod(owner, target, 'getExtension', (original) => {
    return function (...args) {
      const tool = original.apply(this, args);
      if (tool && args.includes(key)) extend(tool);
      return tool;
    };
  });
}

/**
 * Makes one ORM's schema generator and migrator manage these counters. MikroORM 7 registers extensions before it can
 * make a generator, so each tool is wrapped when it is first asked for.
 */
export function extendSchemaTools(setup: CounterSchemaSetup): void {
  const { orm, definitions } = setup;
  const [platform, other] = [orm.driver.getPlatform(), setups.get(orm.config)];
  if (other && other.definitions !== definitions) {
    const message = "The ORM has two CounterSchemas, which would remove each other's counters. List them all in one.";
    throw new FinderCacheError('INVALID_OPTION', message);
  }
  if (other || (definitions.length === 0 && dialectOf(platform).syntax !== 'postgres')) return;
  setups.set(orm.config, setup);
  hideCountersEverywhere();
  onExtension('Configuration', orm.config, GENERATOR_KEY, (generator) =>
    extendGenerator(prototypeWith(generator, 'getCreateSchemaSQL') ?? generator),
  );
  onExtension('Platform', platform, '@mikro-orm/migrator', (migrator) => extendMigrator(migrator, setup));
  if (orm.em) orm.config.getExtension(GENERATOR_KEY);
}
