import { randomUUID } from 'node:crypto';
import type { MikroORM } from '@mikro-orm/core';
import type { PrimaryDatabase } from '../../database/primary-database.ts';
import { type InvalidationNotice, type PeerOrm, thisProcess } from '../context/process.ts';
import type { DependencyRegistry } from './dependency-registry.ts';

/**
 * Identifies a database by its name alone, as one host can have many names. Two databases of one name only cause each
 * other needless reloads.
 */
function databaseIdOf({ dialect, client }: PrimaryDatabase): string {
  const database = client.databaseName();
  return dialect.syntax === 'sqlite' && database === ':memory:' ? randomUUID() : `${dialect.syntax}:${database}`;
}

export interface LocalPeerParts extends Pick<PeerOrm, 'orm' | 'caches' | 'finder' | 'hear'> {
  readonly database: PrimaryDatabase;
  readonly dependents: DependencyRegistry;
}

/** Represents one ORM to the others in this process. ORMs on the same database invalidate each other at commit. */
export class LocalPeer implements PeerOrm {
  database: string;
  readonly orm: MikroORM;
  readonly caches: PeerOrm['caches'];
  readonly finder: PeerOrm['finder'];
  readonly hear: PeerOrm['hear'];
  readonly #parts: LocalPeerParts;

  constructor(parts: LocalPeerParts) {
    this.database = databaseIdOf(parts.database);
    this.orm = parts.orm;
    this.caches = parts.caches;
    this.finder = parts.finder;
    this.hear = parts.hear;
    this.#parts = parts;
  }

  /**
   * Lists this ORM, and makes it and its peers watch each other's tables. It is called again when there are more
   * tables.
   */
  join(): void {
    if (this.#parts.database.closed) return;
    thisProcess.members.add(this);
    for (const peer of this.#peers()) {
      peer.watch(this.tables());
      this.watch(peer.tables());
    }
  }

  leave(): void {
    thisProcess.members.delete(this);
  }

  /** Identifies the database again, as `orm.reconnect()` may have named another. */
  reconnected(): void {
    this.database = databaseIdOf(this.#parts.database);
    if (thisProcess.members.has(this)) this.join();
  }

  /** Invalidates the peers' tables before it returns. The promise settles when their stores have been told. */
  notifyPeers(notice: Omit<InvalidationNotice, 'published'>): Promise<unknown> | undefined {
    const peers = this.#peers();
    if (peers.length === 0) return undefined;
    const published = this.tables();
    return Promise.all(peers.map((peer) => peer.hear({ ...notice, published })));
  }

  tables(): string[] {
    return this.#parts.dependents.tables;
  }

  watch(tables: readonly string[]): void {
    this.#parts.dependents.watch(tables);
  }

  #peers(): PeerOrm[] {
    return [...thisProcess.members].filter((peer) => peer !== this && peer.database === this.database);
  }
}
