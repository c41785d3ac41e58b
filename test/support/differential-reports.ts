import { inspect } from 'node:util';
import pg from 'pg';
import { expect, onTestFinished } from 'vitest';
import { calculate } from '../../src/aggregates.ts';
import { diceFrom } from './random.ts';
import { Coupon, EPISODES, randomCriteria, randomReport, randomRows, reportEntities } from './random-reports.ts';
import { createWorld } from './world.ts';

/** A new database with these rows. */
export async function reportWorld({ buyers = [], shelves = [], purchases }, options) {
  const { Buyer, Shelf, Purchase } = reportEntities();
  const world = await createWorld({ entities: [Buyer, Shelf, Purchase], ...options });
  const fork = () => world.oracle.em.fork();
  const em = fork();
  for (const one of buyers) em.create(Buyer, one);
  for (const one of shelves) em.create(Shelf, one);
  await em.flush();
  for (const one of purchases) em.create(Purchase, one);
  await em.flush();
  /** Gives a report's rows, and the statements that it sent. */
  const report = async (given) => {
    world.oracleLog.length = 0;
    return { rows: await calculate(fork(), Purchase, given), sent: [...world.oracleLog] };
  };
  return { ...world, Buyer, Shelf, Purchase, fork, report };
}

/** Spells a value in one way, whether `calculate` gave it or the hand-written query. */
function spelt(value) {
  if (value instanceof Coupon) return value.code;
  const text = String(value instanceof Date || typeof value === 'boolean' ? Number(value) : value);
  return /^-?\d+\.\d+$/.test(text) ? String(Number(Number(text).toFixed(9))) : text;
}
const lines = (rows) => rows.map((row) => Object.entries(row).flat().map(spelt).join(' '));

/** Compares random reports with hand-written SQL, and counts their statements. */
export async function compareReports({ database, seed, rounds, orm }) {
  const dice = diceFrom(seed);
  const rows = randomRows(dice);
  const world = await reportWorld(rows, { database, orm: { forceUtcTimezone: true, ...orm } });
  const { clientUrl } = database === 'postgres' ? world : await reportWorld(rows, { orm: { forceUtcTimezone: true } });
  const client = new pg.Client(clientUrl);
  await client.connect();
  onTestFinished(() => client.end());
  for (let round = 0; round < rounds; round++) {
    const report = randomReport(dice);
    const all = (await client.query(report.sql)).rows;
    for (let again = 0; again < 2; again++) {
      const criteria = randomCriteria(dice, report, all, database);
      const options = { ...report.options, ...criteria.options };
      const about = inspect({ round, ...options }, { depth: 9, breakLength: Infinity });
      const expected = await client.query(`${report.sql} ${criteria.sql}`);
      const found = await world.report(options).catch((cause) => expect.fail(`${about}: ${cause.stack}`));
      expect(lines(found.rows), about).toEqual(lines(expected.rows));
      const isUsual = EPISODES[options.where.episode]?.unusual === undefined && 'episode' in options.where;
      expect(found.sent.length, about).toBeLessThanOrEqual(isUsual ? 1 : 2);
      if (!report.fills && options.limit !== undefined)
        expect(found.sent.at(-1), about).toContain(` limit ${options.limit} `);
    }
  }
}
