import { fork } from 'node:child_process';
import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { createDatabase, plainSql } from './world.ts';

async function startMember(settings) {
  const child = fork(new URL('../programs/member.ts', import.meta.url), [JSON.stringify(settings)], { execArgv: [] });
  const exited = once(child, 'exit');
  onTestFinished(() => void child.kill('SIGKILL'));
  const next = (matches) =>
    new Promise((resolve) => {
      const listener = (message) => matches(message) && child.off('message', listener) && resolve(message);
      child.on('message', listener);
    });
  const faults = [];
  child.on('message', (message) => message.event === 'fault' && faults.push(message));
  await Promise.race([
    next(({ event }) => event === 'started'),
    exited.then(() => Promise.reject(new Error('no start'))),
  ]);

  let lastId = 0;
  const call = async (command, argument) => {
    const id = ++lastId;
    child.send({ id, command, argument });
    const { result, error } = await next((message) => message.id === id);
    if (error) throw new Error(error);
    return result;
  };
  const names = 'name write advance flushInTransaction commit writeAndDie addNote derived stats close'.split(' ');
  return {
    ...Object.fromEntries(names.map((name) => [name, (argument) => call(name, argument)])),
    exited,
    faults,
    /** Resolves at the next push that names a table. */
    pushed: () => next(({ event, tables }) => event === 'push' && tables),
    /** Resolves when the process next expires everything, as it does after a gap. */
    reconnected: () => next(({ event, tables }) => event === 'push' && !tables),
  };
}

/** A writer and a reader in processes of their own, on a new database whose one item is named 'old'. */
export async function startFleet({ serverUrl, reader: readerSettings, ...settings } = {}) {
  const clientUrl = await createDatabase(serverUrl);
  const sql = (text, params) => plainSql(clientUrl, text, params);
  await sql(`create table item (id int primary key, name varchar(255)); insert into item values (1, 'old')`);
  await sql('create table note (id int primary key, name varchar(255), owner int)');
  const [writer, reader] = await Promise.all(
    [{}, readerSettings].map((own) => startMember({ clientUrl, ...settings, ...own })),
  );
  const afterTtl = async (member = reader) => {
    await member.advance(60_000);
    return member.name();
  };
  /** Writes, and returns what the reader has once the push has reached it. Its clock stands still. */
  const spread = async (name) => {
    await Promise.all([reader.pushed(), writer.write(name)]);
    return reader.name();
  };
  return { writer, reader, sql, afterTtl, spread };
}
