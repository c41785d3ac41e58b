import { startPostgres } from './postgres.ts';
import { hasRedis, NO_REDIS } from './redis.ts';

export default async function setup(project) {
  if (!hasRedis && process.env.NO_SKIPS) throw new Error(NO_REDIS);
  const postgres = await startPostgres();
  project.provide('postgresUrl', postgres.url);
  return async () => {
    await postgres.stop();
    if (!hasRedis) console.warn(`\nThe Redis tests were skipped. ${NO_REDIS}\n`);
  };
}
