import { performance as realPerformance } from 'node:perf_hooks';
import { setImmediate } from 'node:timers';
import { Worker } from 'node:worker_threads';

/**
 * A clock read costs more than a lookup, and a timer cannot stand in for it: none fires while the event loop is
 * blocked or only promises run. So a burst of lookups gets a lease, which another thread ends. Until it does, a
 * value that was far from its bound when the lease began needs no clock.
 */

/** How far from its bound a value must be. The thread may be this late, less `TERM_MS`. */
const MARGIN_MS = 1000;
const TERM_MS = 10;
/** A burst is this many clock reads within a millisecond. Slower callers gain nothing from a lease. */
const BURST = 256;
/** The thread starts once this many bursts have shown that it is worth its memory. */
const BURSTS_BEFORE_START = 200;

/** Asking for a lease after each read would add a tenth to a lookup that gets none. */
export const LEASE_STRIDE = 32;
export const NO_LEASE = -1;
const [TERM, READY] = [0, 1];

const THREAD_SOURCE = `
  const cells = require('node:worker_threads').workerData;
  Atomics.store(cells, ${READY}, 1);
  for (;;) {
    Atomics.wait(cells, ${TERM}, 0);
    Atomics.wait(cells, ${READY}, 1, ${TERM_MS});
    Atomics.store(cells, ${TERM}, 0);
  }`;

const cells = new Int32Array(new (globalThis.SharedArrayBuffer ?? ArrayBuffer)(8));
let lastTerm = 0;
let reads = 0;
let readsSince = 0;
let bursts = 0;
let endsWithTurn = false;

export const leaseHolds = (lease: number): boolean => cells[TERM] === lease;

/** Called after every `STRIDE` reads of the system clock, for a value that is good until `until`. */
export function requestLease(now: number, until: number): number {
  if (until - now < MARGIN_MS) return NO_LEASE;
  reads += LEASE_STRIDE;
  if (cells[TERM] === 0 && reads >= BURST) {
    if (now - readsSince < 1) grant();
    reads = 0;
    readsSince = now;
  }
  return cells[TERM] || NO_LEASE;
}

function grant(): void {
  // Many short requests look like a burst too, and a lease that ends with each of them costs more than it saves.
  if (!endsWithTurn) {
    endWithTurn();
    return;
  }
  if (++bursts === BURSTS_BEFORE_START) startThread();
  // Fake timers move their clock without the thread's knowledge.
  const faked = performance !== realPerformance || Object.hasOwn(realPerformance, 'now');
  if (cells[READY] === 0 || faked) return;
  lastTerm = (lastTerm % 0x3fffffff) + 1;
  Atomics.store(cells, TERM, lastTerm);
  Atomics.notify(cells, TERM);
}

/** Between turns a process may be frozen, and the thread with it. */
function endWithTurn(): void {
  endsWithTurn = true;
  setImmediate(() => {
    endsWithTurn = false;
    Atomics.store(cells, TERM, 0);
  });
}

/** Where no thread can be had, every lookup reads the clock. */
function startThread(): void {
  if (cells.buffer instanceof ArrayBuffer) return;
  const stop = () => void cells.fill(0);
  try {
    // Without the process's own flags, so that its loaders and agents stay out.
    const keeper = new Worker(THREAD_SOURCE, {
      eval: true,
      workerData: cells,
      execArgv: [],
      env: {},
      name: 'finder-cache',
    });
    keeper.on('error', stop).on('exit', stop).unref();
  } catch {
    stop();
  }
}
