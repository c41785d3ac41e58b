// One process of the fleet benchmark: the writer, or a reader.
import { MikroORM } from '@mikro-orm/postgresql';
import { Redis } from 'ioredis';
import { FinderCache, postgresStore } from 'mikro-orm-finder-cache';
import { redisStore } from 'mikro-orm-finder-cache/redis';
import { Country, Currency, entities, Plan, Status } from '../../examples/demo/entities.ts';

const { role, clientUrl, redis, push, ttl } = JSON.parse(process.argv[2]);
/** The system's monotonic clock, which all processes share. */
const now = () => Number(process.hrtime.bigint()) / 1e6;
const client = redis && new Redis(redis);
const real = client ? redisStore(client, { push }) : postgresStore({ listen: push });
let storeCalls = 0;
const store = {
  name: real.name,
  open(host) {
    const session = real.open(host);
    // The PostgreSQL store has a second way in, for several tables at once.
    for (const way of session.joint ? [session, session.joint] : [session]) {
      const read = way.read.bind(way);
      way.read = (tables, query) => ++storeCalls && read(tables, query);
    }
    return session;
  },
};
const cache = new FinderCache({ store, ttl });
const orm = await MikroORM.init({
  entities,
  clientUrl,
  pool: { min: 1, max: 2 },
  extensions: [cache],
});

const rename = (em, name) => em.nativeUpdate(Country, { code: 'NO' }, { name });
const commands = {
  storeCalls: () => storeCalls,
  async write(number) {
    const em = orm.em.fork();
    await em.begin();
    await rename(em, '-1');
    await em.rollback();
    await em.begin();
    await rename(em, String(number));
    const at = now();
    await em.commit();
    return at;
  },
};
process.on('message', async ({ command, argument }) => process.send({ reply: await commands[command](argument) }));

let seen;
let lastAskedAt;
async function lookUp() {
  const askedAt = now();
  const { name } = await Country.finderCache('code').find('NO');
  if (name !== seen) process.send({ number: Number(name), at: now(), lastOldAt: lastAskedAt });
  [seen, lastAskedAt] = [name, askedAt];
  for (const entity of [Status, Currency, Plan]) await entity.finderCache().find(1);
}

if (role === 'reader') {
  // In a server that has been up for a while, the ORM's code has been compiled.
  for (let i = 0; push && i < 1500; i++) {
    cache.reset();
    await Country.finderCache('code').find('NO');
  }
  // A tight loop would take the cores that the reloads need, so a lookup follows each push instead.
  cache.on('invalidate', lookUp);
  setInterval(lookUp, 10);
} else process.send({ reply: 'started' });
