// Has MikroORM's schema generator write counters' SQL beside its own. The migrator gets its SQL from there too.
import type { Configuration } from '@mikro-orm/core';
import { FinderCacheError } from '../../../base/errors.ts';
import { prototypeWith, wrapMethod } from '../../../extension/hooks/wrap.ts';
import type { Loose } from '../../../mikro-orm/internals.ts';
import { dialectOf } from '../../../mikro-orm/sql-client.ts';
import { hideCountersEverywhere } from '../schema-diff.ts';
import { downOf } from '../sql/migration.ts';
import { Names } from '../sql/names.ts';
import { Alterations } from './alterations.ts';
import { around, installing, withPlan } from './changes.ts';
import { extendMigrator, snapshotOf } from './migrator.ts';
import { scriptOf } from './script.ts';
import { type Declaration, declared, installed, isOwn, type Scope } from './state.ts';

interface Options extends Scope {
  readonly safe?: boolean;
  readonly fromSchema?: object;
}

/** Gets what MikroORM's own method has given, and gives the result. */
type Addition = (declaration: Declaration, options: Options, own: Loose) => Promise<unknown>;

/** A snapshot from before the extension says nothing of counters. The database, if at hand, tells what to go back to. */
async function previous(declaration: Declaration, options: Options, statements: string) {
  const alterations = new Alterations(statements);
  const found = () => installed(declaration, options, { abandoned: alterations.droppedSchemas });
  const unsure = async () => (await found().catch(() => [])).map((one) => ({ ...one, sound: false }));
  const all = options.fromSchema ? ((await snapshotOf(options.fromSchema)) ?? (await unsure())) : await found();
  return all.filter(
    (one) => isOwn(declaration, options, one) || alterations.dropOwner(one) || alterations.disturb(one),
  );
}

const migration: Addition = async (declaration, options, { up, down }) => {
  const to = await declared(declaration, options);
  const from = (await previous(declaration, options, up)).map((old) => withPlan(old, to));
  const how = { online: declaration.online, keep: options.safe };
  return { up: around(up, from, to, how), down: down === undefined ? undefined : around(down, to, from, how) };
};

/** Other values go with their owners. */
const clearOwnerless: Addition = async (declaration, options) => {
  const { em } = declaration.orm;
  const { plan } = (await declared(declaration, options)).find((one) => !one.plan?.owner) ?? {};
  if (!plan) return;
  const sql = `do $$ begin delete from ${new Names(plan).ledger}; exception when undefined_table then null; end $$`;
  await em.getConnection('write').execute(sql, [], 'run', em.getTransactionContext());
};

const ADDITIONS: Record<string, Addition> = {
  getCreateSchemaSQL: async (declaration, options, own) =>
    scriptOf([], own, installing(await declared(declaration, options), declaration)),
  async getDropSchemaSQL(declaration, options, statements) {
    const own = (await installed(declaration, options)).filter((one) => isOwn(declaration, options, one));
    return scriptOf(
      own.map((one) => downOf(one)),
      statements,
      [],
    );
  },
  getUpdateSchemaSQL: async (declaration, options, up) => ((await migration(declaration, options, { up })) as Loose).up,
  getUpdateSchemaMigrationSQL: migration,
};

const GENERATOR = '@mikro-orm/schema-generator';
const declarations = new WeakMap<Configuration, Declaration>();
const extended = new WeakSet<object>();

/** On the prototype, as the migrator of version 6 makes a generator of its own. */
function extendGenerator(generator: object): void {
  const prototype = prototypeWith(generator, 'getCreateSchemaSQL') as object;
  if (extended.has(prototype)) return;
  extended.add(prototype);
  const clear = 'clearDatabase' in prototype ? 'clearDatabase' : 'clear';
  for (const [name, add] of Object.entries({ ...ADDITIONS, [clear]: clearOwnerless })) {
    wrapMethod('SchemaGenerator', prototype, name, (original) => {
      return async function (options) {
        const [declaration, own] = [declarations.get(this.config), await original.call(this, options)];
        return declaration ? add(declaration, options ?? {}, own) : own;
      };
    });
  }
}

function onExtension(owner: string, target: object, key: string, extend: (tool: object) => void): void {
  wrapMethod(owner, target, 'getExtension', (original) => {
    return function (...args) {
      const tool = original.apply(this, args);
      if (tool && args.includes(key)) extend(tool);
      return tool;
    };
  });
}

/** Version 7 registers extensions before it can make a generator, so each tool is extended when it is asked for. */
export function extendSchemaTools(declaration: Declaration): void {
  const { orm, definitions } = declaration;
  const [platform, other] = [orm.driver.getPlatform(), declarations.get(orm.config)];
  if (other && other.definitions !== definitions) {
    const message = "The ORM has two CounterSchemas, which would remove each other's counters. List them all in one.";
    throw new FinderCacheError('INVALID_OPTION', message);
  }
  if (other || (definitions.length === 0 && dialectOf(platform).syntax !== 'postgres')) return;
  declarations.set(orm.config, declaration);
  hideCountersEverywhere();
  onExtension('Configuration', orm.config, GENERATOR, extendGenerator);
  onExtension('Platform', platform, '@mikro-orm/migrator', (migrator) => extendMigrator(migrator, declaration));
  if (orm.em) orm.config.getExtension(GENERATOR);
}
