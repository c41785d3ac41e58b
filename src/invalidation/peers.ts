import { randomUUID } from 'node:crypto';
import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import { type Member, type News, thisProcess } from '../context/process.ts';
import type { Database } from '../database/database.ts';
import type { Binding } from '../lifecycle/binding.ts';

/** One host has many names, so only the database's counts. Two with one name only cost each other reloads. */
function databaseOf({ dialect, client }: Database): string {
  const database = client.databaseName();
  return dialect.syntax === 'sqlite' && database === ':memory:' ? randomUUID() : `${dialect.syntax}:${database}`;
}

/** One ORM's place among the others in this process. Those on one database expire each other at commit. */
export class Membership implements Member {
  readonly orm: MikroORM;
  database: string;
  readonly finder: Member['finder'];
  readonly #binding: Binding;

  constructor(binding: Binding, finder: Member['finder']) {
    this.orm = binding.orm;
    this.database = databaseOf(binding.database);
    this.finder = finder;
    this.#binding = binding;
  }

  /** Called again whenever this ORM has more tables. */
  join(): void {
    if (this.#binding.database.closed || !this.#binding.watchlist) return;
    thisProcess.members.add(this);
    for (const peer of this.#peers()) {
      peer.watch(this.tables());
      this.watch(peer.tables());
    }
  }

  leave(): void {
    thisProcess.members.delete(this);
  }

  /** `reconnect` may have named another database. */
  moved(): void {
    this.database = databaseOf(this.#binding.database);
    this.join();
  }

  /** The others' tables are expired before this returns; the promise is for their stores. */
  tell(news: Omit<News, 'published'>): Promise<unknown> | undefined {
    const peers = this.#peers();
    if (peers.length === 0) return undefined;
    const published = this.tables();
    return Promise.all(peers.map((peer) => peer.hear({ ...news, published })));
  }

  caches(meta: EntityMetadata): boolean {
    return this.#binding.tables.has(meta.class);
  }

  tables(): string[] {
    return [...new Set(this.#binding.dependents.flatMap(({ sourceNames }) => sourceNames))];
  }

  watch(tables: readonly string[]): void {
    this.#binding.watch(tables);
  }

  async hear({ published, defines, cause, ...news }: News): Promise<unknown> {
    const binding = this.#binding;
    const own = this.tables();
    const [written, suspected] = [news.written, news.suspected].map((some) =>
      some.filter((name) => own.includes(name)),
    );
    if (defines) binding.database.catalog.doubt();
    if (written.length + suspected.length === 0) return;
    binding.expireHere(written, true);
    for (const realm of binding.realms) realm.suspect(suspected);
    binding.telemetry.emit('invalidate', { tables: [...written, ...suspected], cause });
    const unsent = (tables: string[]) => tables.filter((name) => !published.includes(name));
    return Promise.all([
      binding.publish(unsent(written), 'publish'),
      binding.publish(unsent(suspected), 'publishSuspicion'),
    ]);
  }

  #peers(): Member[] {
    return [...thisProcess.members].filter((member) => member !== this && member.database === this.database);
  }
}
