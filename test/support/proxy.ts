import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { inject, onTestFinished } from 'vitest';

/** Stands between a client and the tests' PostgreSQL. It records statements, and can make connections go silent. */
export async function startProxy(closeWith = onTestFinished) {
  const target = new URL(inject('postgresUrl'));
  const links = new Set();
  const proxy = {
    links,
    /** The SQL that has passed, whoever sent it and whether or not it was logged. */
    statements: [],
    /** Given a statement, says whether its connection goes silent: 'before' the server gets it, or 'after'. */
    silences: (_sql) => undefined,
    /** Given the type of a message from the server, says whether it is withheld. */
    withholds: (_type) => false,
    /** Ends the silent connections, as the network at last does. */
    cut() {
      for (const link of links) if (link.silent) link.end();
    },
  };
  const server = createServer((client) => {
    const upstream = connect(Number(target.port), target.hostname);
    const end = () => {
      links.delete(link);
      client.destroy();
      upstream.destroy();
    };
    const link = { silent: false, end };
    links.add(link);
    for (const socket of [client, upstream]) socket.on('error', end).on('close', end).setNoDelay();
    eachMessage(client, true, (type, message) => {
      const sql = { Q: () => textAt(message, 5), P: () => textAt(message, message.indexOf(0, 5) + 1) }[type]?.();
      const silence = sql && !link.silent && proxy.silences(sql);
      if (sql) proxy.statements.push(sql);
      if (!link.silent && silence !== 'before') upstream.write(message);
      link.silent ||= !!silence;
    });
    eachMessage(upstream, false, (type, message) => link.silent || proxy.withholds(type) || client.write(message));
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  closeWith(() => {
    for (const link of links) link.end();
    server.close();
  });
  const { port } = server.address();
  return Object.assign(proxy, { through: (url) => url.replace(`:${target.port}/`, `:${port}/`) });
}

const textAt = (message, from) => message.toString('utf8', from, message.indexOf(0, from));

/** A client's first message has no type. */
function eachMessage(socket, fromClient, handle) {
  let buffer = Buffer.alloc(0);
  let typeSize = fromClient ? 0 : 1;
  socket.on('data', (chunk) => {
    buffer = Buffer.concat([buffer, chunk]);
    while (buffer.length >= typeSize + 4 && buffer.length >= typeSize + buffer.readInt32BE(typeSize)) {
      const size = typeSize + buffer.readInt32BE(typeSize);
      handle(typeSize ? String.fromCharCode(buffer[0]) : '', buffer.subarray(0, size));
      buffer = buffer.subarray(size);
      typeSize = 1;
    }
  });
}
