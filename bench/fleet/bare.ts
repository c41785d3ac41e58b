// The floor for any cache that reloads: no ORM, no version, one statement on a connection that is already open.
import pg from 'pg';

const client = new pg.Client(JSON.parse(process.argv[2]).clientUrl);
await client.connect();

async function reload() {
  const { rows } = await client.query('select * from country');
  const { name } = new Map(rows.map((row) => [row.code, row])).get('NO');
  process.send({ number: Number(name), at: Number(process.hrtime.bigint()) / 1e6 });
}
client.on('notification', reload);
process.on('message', () => process.send({ reply: 0 }));
await client.query('listen finder_cache');
await reload();
