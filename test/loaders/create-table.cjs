const { Client } = require('pg');

const client = new Client(process.env.DATABASE_URL);
const tables = 'create table plan (id int primary key, tier text); create table tax (id int primary key)';
client
  .connect()
  .then(() => client.query(tables))
  .finally(() => client.end());
