import { allMetadata, tableNamesOf } from '../../mikro-orm/metadata.ts';
import type { HookEvents } from '../hooks/install.ts';
import { installHooks, requireSqlDriver } from '../hooks/install.ts';
import type { CachedOrm } from './cached-orm.ts';
import { registry } from './registry.ts';

/** Hooks a cache into its ORM, and lists the ORM for finders for as long as it is open. */
export function attach(cachedOrm: CachedOrm, { running }: { running: boolean }): void {
  const { orm } = cachedOrm;
  requireSqlDriver(orm);
  // A bad declaration must leave a running ORM as it was.
  if (running) cachedOrm.discover();
  const events: HookEvents = {
    discovered() {
      cachedOrm.discover();
      if (!cachedOrm.closed) registry.add(cachedOrm);
    },
    connecting() {
      cachedOrm.reopen();
      if (orm.em) registry.add(cachedOrm);
    },
    executing: (statement) => cachedOrm.database.statements.track(statement),
    closing: () => cachedOrm.database.finishReads().then(() => detach(cachedOrm)),
    reconnected: () => cachedOrm.member.moved(),
    lockFailed: expireEverywhere,
  };
  installHooks(cachedOrm, events, { running });
}

export function detach(cachedOrm: CachedOrm): Promise<void> {
  registry.remove(cachedOrm);
  return cachedOrm.close();
}

function expireEverywhere(entity: unknown): void {
  const name = typeof entity === 'string' ? entity : entity?.constructor.name;
  for (const { orm, caches } of registry.open) {
    const namesakes = allMetadata(orm).filter((meta) => meta.className === name || meta.class?.name === name);
    caches.expire(namesakes.flatMap(tableNamesOf));
  }
}
