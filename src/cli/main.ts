#!/usr/bin/env node
import { runCli } from './run.ts';

const overwrite = (text = '') => process.stderr.write(`\r\x1b[K${text}`);
const { exitCode, out, err } = await runCli(process.argv.slice(2), process.stderr.isTTY ? overwrite : undefined);
const write = (stream: NodeJS.WriteStream, text = '') => new Promise((done) => stream.write(text && `${text}\n`, done));
await Promise.all([write(process.stdout, out), write(process.stderr, err)]);
// Exit explicitly, as the project's config may have opened connections of its own, such as a Redis client's.
process.exit(exitCode);
