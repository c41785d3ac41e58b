// Lets a burst of lookups skip the clock, which costs more to read than the rest of a lookup. A timer cannot replace
// the clock, as none fires while the event loop is blocked or only promises run. So a burst gets a short lease, which a
// worker thread ends. While it holds, a value that was far from its staleness bound counts as fresh.
import { performance as realPerformance } from 'node:perf_hooks';
import { setImmediate } from 'node:timers';
import { Worker } from 'node:worker_threads';

/** A value gets a lease only this far from its staleness bound. So the thread may be late by this, less `TERM_MS`. */
const MARGIN_MS = 1000;
/** How long a lease lasts. */
const TERM_MS = 10;
/** A burst is this many clock reads within a millisecond. Slower callers gain nothing from a lease. */
const BURST = 256;
/** The thread starts only after this many bursts, which show that it is worth its memory. */
const BURSTS_BEFORE_START = 200;

/** A value asks for a lease once in this many clock reads. Asking each time would slow a lookup by a tenth. */
export const LEASE_STRIDE = 32;
export const NO_LEASE = -1;
/** Indexes into `cells`. `TERM` holds the current lease's number, or 0. `READY` is 1 while the thread runs. */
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

/**
 * Gives the current lease, or `NO_LEASE`, to a value that is fresh until `until`. A value calls this after every
 * `LEASE_STRIDE` reads of the system clock, which is how a burst is noticed.
 */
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
  // Many short requests also look like a burst, and a lease that ends with each of them costs more than it saves. So
  // only a second burst in one turn of the event loop gets a lease.
  if (!endsWithTurn) {
    endWithTurn();
    return;
  }
  if (++bursts === BURSTS_BEFORE_START) startThread();
  // Fake timers move the clock without the thread's knowledge, so no lease is granted under them.
  const faked = performance !== realPerformance || Object.hasOwn(realPerformance, 'now');
  if (cells[READY] === 0 || faked) return;
  lastTerm = (lastTerm % 0x3fffffff) + 1;
  Atomics.store(cells, TERM, lastTerm);
  Atomics.notify(cells, TERM);
}

/**
 * Ends the lease with this turn of the event loop. A lease that spanned requests would save more clock reads, but a
 * process can be frozen between turns, with its thread, and would then serve values past their bound.
 */
function endWithTurn(): void {
  endsWithTurn = true;
  setImmediate(() => {
    endsWithTurn = false;
    Atomics.store(cells, TERM, 0);
  });
}

/** Starts the thread that ends leases. If it cannot run, no lease is granted and every lookup reads the clock. */
function startThread(): void {
  if (cells.buffer instanceof ArrayBuffer) return;
  const stop = () => void cells.fill(0);
  try {
    // The thread gets none of the process's flags or environment, so that loaders and agents do not start in it.
    const thread = new Worker(THREAD_SOURCE, {
      eval: true,
      workerData: cells,
      execArgv: [],
      env: {},
      name: 'finder-cache',
    });
    thread.on('error', stop).on('exit', stop).unref();
  } catch {
    stop();
  }
}
