import type { EventEmitter } from 'node:events';
import { connect, type Socket } from 'node:net';

/** The parts of a `pg` client, or of a `mysql2` or `mariadb` connection, that are used. */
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

export interface SocketEvents {
  closed(): void;
  /** PostgreSQL has finished a statement, whether or not anyone still waits for it. */
  ready(inTransaction: boolean): void;
}

/**
 * Takes a connection out of its pool for good. `busy` says that a statement is under way. Returns the number of its
 * thread in MySQL, if that is left to be stopped.
 */
export type DiscardConnection = (state: { busy: boolean }) => number | undefined;

const CANCEL_REQUEST = 80877102;
const CANCEL_TIMEOUT_MS = 2000;

/** PostgreSQL does not notice that a client has gone while its statement waits for a lock. */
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

/** Follows the socket below a pooled connection. Undefined if there is none, as with SQLite. */
export function watchSocket(client: NativeClient, events: SocketEvents): DiscardConnection | undefined {
  const socket = client.connection?.stream ?? client.stream;
  // The `mariadb` driver hides its socket, and stops a statement by itself as it closes.
  if (typeof socket?.once !== 'function') return client.threadId ? () => void client.destroy?.() : undefined;
  socket.once('close', events.closed);
  client.connection?.on('readyForQuery', ({ status }) => events.ready(status !== 'I'));
  return ({ busy }) => {
    if (client.connection) {
      if (busy) sendCancelRequest(client, socket);
      client.end?.().catch(() => {});
    } else client.destroy?.();
    // Either would wait for a server that may never answer.
    socket.destroy();
    return busy ? client.threadId : undefined;
  };
}
