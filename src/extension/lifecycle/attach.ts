import { allMetadata, tableNamesOf } from '../../mikro-orm/metadata.ts';
import type { HookEvents } from '../hooks/install.ts';
import { installHooks, requireSqlDriver } from '../hooks/install.ts';
import type { CachedOrm } from './cached-orm.ts';
import { ormRegistry } from './orm-registry.ts';

/** Hooks a cache into its ORM, and keeps the ORM in `ormRegistry`, where finders look, for as long as it is open. */
export function attachCache(cachedOrm: CachedOrm, { running }: { running: boolean }): void {
  const { orm } = cachedOrm;
  requireSqlDriver(orm);
  // Discovery comes before the hooks, so that a bad declaration leaves a running ORM as it was.
  if (running) cachedOrm.discover();
  const events: HookEvents = {
    discovered() {
      cachedOrm.discover();
      if (!cachedOrm.closed) ormRegistry.add(cachedOrm);
    },
    connecting() {
      cachedOrm.reopen();
      if (orm.em) ormRegistry.add(cachedOrm);
    },
    executing: (statement) => cachedOrm.database.statements.track(statement),
    closing: () => cachedOrm.database.finishReads().then(() => detachCache(cachedOrm)),
    reconnected: () => cachedOrm.peer.reconnected(),
    lockFailed: expireEverywhere,
  };
  installHooks(cachedOrm, events, { running });
}

export function detachCache(cachedOrm: CachedOrm): Promise<void> {
  ormRegistry.remove(cachedOrm);
  return cachedOrm.close();
}

/** Expires an entity in every open ORM after a failed optimistic lock, which a stale cached row may have caused. */
function expireEverywhere(entity: unknown): void {
  const name = typeof entity === 'string' ? entity : entity?.constructor.name;
  for (const { orm, caches } of ormRegistry.open) {
    const namesakes = allMetadata(orm).filter((meta) => meta.className === name || meta.class?.name === name);
    caches.expire(namesakes.flatMap(tableNamesOf));
  }
}
