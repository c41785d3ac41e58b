import { setImmediate as turn } from 'node:timers/promises';
import { VersionTracker } from '../../src/freshness/version-tracker.ts';
import { VersionedValue } from '../../src/freshness/versioned-value.ts';
import { randomFrom } from './random.ts';

const TTL = 100;
const EXPIRES_IN = 1500;
const TIMEOUT = 40;
const TABLES = ['a', 'b'];

/**
 * Several processes run the real `table/` code against a fake clock, store and database. Every request, reply and
 * push waits in one list, from which a seeded scheduler delivers, delays, drops and reorders them.
 */
class Simulation {
  now = 0;
  timers = new Set();
  inFlight = [];
  tokens = new Map();
  nextToken = 0;
  /** For each table, every committed state. Values repeat, so that an old fingerprint can come back. */
  history = Object.fromEntries(TABLES.map((name) => [name, [{ value: 0 }]]));
  violations = [];
  counts = { answers: 0, fromMemory: 0, stale: 0, crashes: 0 };

  constructor(seed, fault) {
    this.random = randomFrom(seed);
    this.fault = fault;
    this.fingerprints = this.chance(0.4);
    this.push = this.chance(0.6);
    this.staleIfError = this.chance(0.25) ? 300 : 0;
    this.failureRate = this.pick([0, 0, 0.05, 0.2]);
    this.fleet = [0, 1, 2].map(() => this.boot());
  }

  chance = (p) => this.random() < p;
  pick = (list) => list[Math.floor(this.random() * list.length)];

  /** A request that takes effect at one moment and is answered at a later one. Either half can be lost. */
  call(process, effect, mayHang) {
    return new Promise((resolve, reject) => {
      const lost = () => {
        if (!this.chance(this.failureRate)) return false;
        if (!mayHang || this.chance(0.5)) reject(new Error('lost'));
        return true;
      };
      this.inFlight.push(() => {
        if (process.crashed || lost()) return;
        const result = effect();
        this.inFlight.push(() => process.crashed || lost() || resolve(result));
      });
    });
  }

  versionOf(name) {
    if (this.fingerprints) return `f${this.history[name].at(-1).value}`;
    if (!this.tokens.has(name)) this.tokens.set(name, `t${this.nextToken++}`);
    return this.tokens.get(name);
  }

  bump(from, names) {
    for (const name of names) {
      this.tokens.set(name, `t${this.nextToken++}`);
      for (const state of this.history[name]) state.announcedAt ??= this.now;
    }
    for (const process of this.push ? this.fleet : []) {
      if (process !== from && this.chance(0.8)) this.inFlight.push(() => process.host?.changed(names));
    }
  }

  boot() {
    const process = { crashed: false, newest: { a: 0, b: 0 }, slots: {} };
    const clock = {
      now: () => this.now,
      after: (ms, fn) => {
        const timer = { at: this.now + ms, fire: () => process.crashed || fn() };
        this.timers.add(timer);
        return () => this.timers.delete(timer);
      },
    };
    const session = {
      fingerprints: this.fingerprints,
      timeout: TIMEOUT,
      read: (tables) => this.call(process, () => tables.map(({ name }) => this.versionOf(name)), true),
      bump: (names) => this.call(process, () => this.bump(process, names), true),
    };
    const open = (host) => Object.assign(process, { host }) && session;
    process.versions = new VersionTracker({ clock, open, failed() {} });
    for (const name of TABLES) {
      const read = () => {
        const { length, [length - 1]: state } = this.history[name];
        return {
          value: { at: length - 1, value: state.value },
          version: this.fingerprints ? this.versionOf(name) : undefined,
        };
      };
      const timing = { ttl: TTL, expiresIn: EXPIRES_IN, staleIfError: this.staleIfError };
      const tolerate = () => Object.assign(process, { outage: true });
      process.slots[name] = new VersionedValue(process.versions, timing, {
        tables: [{ name }],
        load: () => this.call(process, read),
        tolerate,
      });
    }
    return process;
  }

  /** Whether a lookup that `process` starts now must see this commit. */
  binds(state, process, grace) {
    if (state.writer === process && state.returned) return true;
    const announcedAt = this.fingerprints ? state.committedAt : (state.announcedAt ?? Infinity);
    return this.now >= Math.min(announcedAt + TTL, state.committedAt + EXPIRES_IN) + grace;
  }

  async lookUp(process, name) {
    const history = this.history[name];
    const oldest = (grace) =>
      Math.max(
        0,
        history.findLastIndex((state, i) => i > 0 && this.binds(state, process, grace)),
      );
    const [bound, boundInOutage, newest] = [oldest(0), oldest(this.staleIfError), process.newest[name]];
    const slot = process.slots[name];
    if (slot.fresh()) this.counts.fromMemory++;
    const answer = await slot.get().catch(() => undefined);
    if (!answer) return;
    this.counts.answers++;
    if (answer.at < history.length - 1) this.counts.stale++;
    // A fingerprint rightly takes the same rows for the later state that has them.
    const latest = this.fingerprints ? history.findLastIndex(({ value }) => value === answer.value) : answer.at;
    const complain = (what) => this.violations.push(`${what}: table ${name}, state ${answer.at}, at ${this.now} ms`);
    if (history[answer.at]?.value !== answer.value) complain('a state that was never committed');
    if (latest < (process.outage ? boundInOutage : bound)) complain('an answer older than its bound');
    if (answer.at < newest) complain('a process went back to an older state');
    process.newest[name] = Math.max(process.newest[name], answer.at);
  }

  /** As `TransactionTracker` and `CachedOrm` do it: commit, then drop the table here, then publish. */
  async write(process, name) {
    const state = { value: this.pick([0, 1, 2, 3, 4, 5]), writer: process };
    const rollsBack = this.chance(0.2);
    const early = this.fault === 'bump before commit' && (await process.versions.publish([name]));
    const commit = () => {
      if (rollsBack) return;
      this.history[name].push(
        Object.assign(state, { committedAt: this.now, announcedAt: early ? this.now : undefined }),
      );
    };
    const certain = await this.call(process, commit).then(
      () => true,
      () => false,
    );
    if (rollsBack) return;
    process.versions[certain ? 'drop' : 'expire']([name]);
    state.reported = true;
    if (!early) await process.versions.publish([name]);
    state.returned = certain;
  }

  advance(ms) {
    this.now += ms;
    for (const timer of [...this.timers].filter(({ at }) => at <= this.now)) {
      if (this.timers.delete(timer)) timer.fire();
    }
  }

  deliver() {
    this.inFlight.splice(Math.floor(this.random() * this.inFlight.length), 1)[0]?.();
  }

  step() {
    const [roll, process, name] = [this.random(), this.pick(this.fleet), this.pick(['a', 'a', 'b'])];
    if (roll < 0.68) this.deliver();
    else if (roll < 0.87) void this.lookUp(process, name);
    else if (roll < 0.92) void this.write(process, name);
    else if (roll < 0.99) this.advance(this.pick([1, 5, 20, 20, TTL - 1, TTL, TTL, TTL, 3 * TTL]));
    else if (roll < 0.995) this.tokens.clear();
    else {
      process.crashed = true;
      this.counts.crashes++;
      this.fleet[this.fleet.indexOf(process)] = this.boot();
    }
  }

  async settle() {
    await turn();
    while (this.inFlight.length > 0) {
      while (this.inFlight.length > 0) this.deliver();
      await turn();
    }
  }

  async run(steps) {
    for (let i = 0; i < steps; i++) {
      this.step();
      await turn();
    }
    // The faults end. Every version change that a live process owes must now be written, and all must converge.
    this.failureRate = 0;
    for (const ms of [TTL, 5000, 2000]) {
      await this.settle();
      this.advance(ms);
      for (const process of this.fleet) for (const name of TABLES) void this.lookUp(process, name);
    }
    await this.settle();
    const owed = Object.values(this.history)
      .flat()
      .filter((s) => s.reported && !s.writer.crashed && s.announcedAt === undefined);
    if (owed.length > 0) this.violations.push('a version change was never written');
    return this;
  }
}

/** Runs the schedules with these seeds, many at a time. Returns the seeds that failed, and what happened in all. */
export async function simulate({ from = 1, count, steps = 120, fault }) {
  const failures = [];
  const totals = {};
  for (let first = from; first < from + count; first += 250) {
    const seeds = Array.from({ length: Math.min(250, from + count - first) }, (_, i) => first + i);
    const runs = await Promise.all(seeds.map((seed) => new Simulation(seed, fault).run(steps)));
    runs.forEach(({ violations, counts }, i) => {
      if (violations.length > 0) failures.push(`seed ${seeds[i]}: ${violations[0]}`);
      for (const [name, n] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + n;
    });
  }
  return { failures, ...totals };
}
