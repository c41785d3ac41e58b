// A process that syncs named rows to an SQLite file when its parent says so, and prints how many it wrote.
import { once } from 'node:events';
import { MikroORM } from '@mikro-orm/sqlite';
import { namedRows } from '../../src/named-rows.ts';
import { billingEntities } from '../support/billing-model.ts';

const model = billingEntities({ status: { properties: { code: { type: 'string' } } } });
const rows = Object.fromEntries(Array.from({ length: 20 }, (_, i) => [`s${i}`, { label: 'Status' }]));
const orm = await MikroORM.init({ dbName: process.argv[2], entities: Object.values(model) });
process.send('ready');
await once(process, 'message');
process.send((await namedRows(model.Status, 'code', rows).sync(orm.em)).length);
await orm.close();
process.disconnect();
