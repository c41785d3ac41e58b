// Judging a select and keeping its result takes about a third as long as a quick statement. That is lost on one whose
// values never come again, so such selects are soon sent without it.
import { LRUCache } from 'lru-cache';

/** As many as a statement cache holds, so that values which come round again have had their chance. */
const MAX_CREDIT = 10_000;
/** One hit pays for this many misses. */
const HIT_CREDIT = 8;
/** Without credit, this share is still tried, to notice when the values begin to repeat. */
const TRIED_SHARE = 1 / 32;
const MAX_FORM_CHARACTERS = 1_000_000;

/** The hits and misses of the selects that differ only in their values. */
export class SelectRecord {
  #credit = MAX_CREDIT;

  isWorthTrying(): boolean {
    return this.#credit > 0 || Math.random() < TRIED_SHARE;
  }

  hit(): void {
    this.#credit = Math.min(this.#credit + HIT_CREDIT, MAX_CREDIT);
  }

  missed(): void {
    this.#credit = Math.max(this.#credit - 1, 0);
  }
}

export class SelectThrottle {
  readonly #records = new LRUCache<string, SelectRecord>({
    maxSize: MAX_FORM_CHARACTERS,
    sizeCalculation: (_, form) => 200 + form.length,
  });

  /** Two forms may be taken for one, which costs at most speed. */
  recordFor(sql: string): SelectRecord {
    const form = sql.replace(/'[^']*'|\d+/g, '');
    if (!this.#records.has(form)) this.#records.set(form, new SelectRecord());
    return this.#records.get(form) ?? new SelectRecord();
  }
}
