// Watches and closes a pooled connection at the level of the database's own client library, below Kysely and knex.
import type { EventEmitter } from 'node:events';
import { connect, type Socket } from 'node:net';

/** The parts of a `pg` client, or of a `mysql2` or `mariadb` connection, that this package uses. */
export interface NativeClient extends Partial<EventEmitter> {
  readonly connection?: EventEmitter & { readonly stream?: Socket };
  readonly stream?: Socket;
  readonly host?: string;
  readonly port?: number;
  readonly processID?: number;
  readonly secretKey?: number;
  readonly threadId?: number;
  end?(): Promise<void>;
  destroy?(): void;
}

interface SocketEvents {
  closed(): void;
  /** PostgreSQL has finished a statement, whether or not anyone still waits for the result. */
  ready(inTransaction: boolean): void;
}

/**
 * Closes a connection, so that its pool never hands it out again. `busy` says that a statement is running on it.
 * Returns the id of the MySQL thread if that statement still has to be killed.
 */
export type DiscardConnection = (state: { busy: boolean }) => number | undefined;

const CANCEL_REQUEST = 80877102;
const CANCEL_TIMEOUT_MS = 2000;

/** Asks PostgreSQL to cancel the client's statement. While that waits for a lock, the server misses a closed socket. */
function sendCancelRequest(
  { host, port, processID, secretKey }: NativeClient,
  { remoteAddress, remotePort }: Socket,
): void {
  const local = host?.startsWith('/');
  if (typeof processID !== 'number' || typeof secretKey !== 'number' || !(local || remotePort)) return;
  const request = Buffer.alloc(16);
  for (const [i, value] of [16, CANCEL_REQUEST, processID, secretKey].entries()) request.writeInt32BE(value, i * 4);
  const socket = local ? connect(`${host}/.s.PGSQL.${port}`) : connect(remotePort as number, remoteAddress);
  socket.on('error', () => {}).setTimeout(CANCEL_TIMEOUT_MS, () => socket.destroy());
  socket.unref().resume().write(request);
}

/** Listens to the socket of a pooled connection, and returns the way to close it. Returns undefined for SQLite. */
export function watchSocket(client: NativeClient, events: SocketEvents): DiscardConnection | undefined {
  const socket = client.connection?.stream ?? client.stream;
  // The `mariadb` driver hides its socket, but stops a running statement by itself when it is destroyed.
  if (typeof socket?.once !== 'function') return client.threadId ? () => void client.destroy?.() : undefined;
  socket.once('close', events.closed);
  client.connection?.on('readyForQuery', ({ status }) => events.ready(status !== 'I'));
  return ({ busy }) => {
    if (client.connection) {
      if (busy) sendCancelRequest(client, socket);
      client.end?.().catch(() => {});
    } else client.destroy?.();
    // Both `end` and `destroy` would wait for a server that may never answer.
    socket.destroy();
    return busy ? client.threadId : undefined;
  };
}
