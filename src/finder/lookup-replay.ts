import { Bypass } from '../base/bypass.ts';
import { ASK_DATABASE, castKey, NO_MATCH } from '../base/column-types/codec.ts';
import { copyValue } from '../base/copy.ts';
import { valueIfReady } from '../base/maybe-async.ts';
import { AnswerList, answerFromSharedRow } from '../extension/verification/comparable-answer.ts';
import {
  type AnswerPremise,
  failureAsAnswer,
  forkForReplay,
  type MemoryAnswer,
  type ReadReplay,
} from '../extension/verification/read-replay.ts';
import { ReadVerifier } from '../extension/verification/read-verifier.ts';
import { rowsModePremise } from '../extension/verification/staleness-checks.ts';
import type { Caller } from '../tables/context/caller-gate.ts';
import { IndexedRows } from '../tables/snapshot/indexed-rows.ts';
import type { ComparableKey, GivenKey } from '../tables/snapshot/lookup-keys.ts';
import type { TableSnapshot } from '../tables/snapshot/table-snapshot.ts';
import type { SnapshotEntry } from '../tables/snapshot-loader.ts';
import { TenantViewEntry } from '../tables/tenant-view-entry.ts';
import { type FinderTarget, type LookupKind, snapshotForCaller } from './lookup-kinds.ts';

/**
 * A premise that always fails, for a remembered answer of the database that cannot be checked again. If SQL differs
 * from such an answer, the mismatch counts as stale and not as a wrong value.
 */
const OUTDATED: AnswerPremise = async () => false;

/** Lists what a lookup's answer rests on besides the rows of a whole table: answers that the database gave earlier. */
function databasePremises(
  { table, spec }: FinderTarget,
  givenKeys: readonly GivenKey[],
  visible: TableSnapshot,
  entry: SnapshotEntry,
) {
  const { whole, codecs } = visible;
  if (spec.compute || givenKeys.length === 0) return [];
  const castKeys = givenKeys.map(({ values }) => ({ values, cast: castKey(spec.fields.map(codecs), values) }));
  if (!visible.canIndex(spec) || castKeys.some(({ cast }) => cast === ASK_DATABASE)) return [OUTDATED];
  if (whole) return [];
  // These rows depend on other tables too, and their own columns do not show whether those have changed.
  if (table.loadSpec.sources.length > 1) return [OUTDATED];
  const wanted = castKeys.filter((one): one is ComparableKey => one.cast !== NO_MATCH);
  const found = valueIfReady(visible.byKeys(spec, wanted, 'never', undefined));
  return [found ? rowsModePremise({ table, entry, spec, codecs, wanted, found }) : OUTDATED];
}

/** Repeats a finder's lookup from memory and in SQL, so that the verifier can compare the two answers. */
class LookupReplay<T> implements ReadReplay {
  readonly table;
  readonly given: unknown[];
  readonly #target: FinderTarget;
  readonly #kind: LookupKind<T>;
  readonly #caller: Caller;
  readonly #givenKeys: readonly GivenKey[];

  constructor(target: FinderTarget, kind: LookupKind<T>, { em }: Caller, givenKeys: readonly GivenKey[]) {
    const { table, spec } = target;
    // The keys are copied, as the caller may later change an object that it passed as a key.
    const keyOf = (key: unknown) => (spec.names.length > 1 ? spec.parts(key) : key);
    this.#givenKeys = copyValue(givenKeys.map(({ key, values }) => ({ key: keyOf(key), values }))) as GivenKey[];
    this.table = table;
    this.given = this.#givenKeys.map(({ key }) => key);
    this.#target = target;
    this.#kind = kind;
    this.#caller = { em: forkForReplay(em), transaction: undefined };
  }

  describe(): string {
    const call = this.#givenKeys.length > 1 ? 'findMany(?)' : this.#kind.call;
    return `${this.table.name}.finderCache('${this.#target.spec.label}').${call}`;
  }

  async fromMemory(): Promise<MemoryAnswer | undefined> {
    const [{ table, spec }, caller, givenKeys] = [this.#target, this.#caller, this.#givenKeys];
    const visible = await snapshotForCaller(table, caller, this.#kind.needs(spec));
    const chosen = visible instanceof Bypass ? undefined : await table.entrySelector.for(caller, 'look');
    const entry = chosen instanceof TenantViewEntry ? chosen.backingEntry : chosen;
    const snapshot = entry?.value;
    if (visible instanceof Bypass || !entry || !snapshot) return undefined;
    const answer = await this.#kind
      .inMemory(this.#target, caller, givenKeys, visible)
      .then((found) => found && this.answerOf(found))
      .catch((caught) => failureAsAnswer(caught, [table]));
    const sources = [
      { table, entry, snapshot, cachedAnswers: databasePremises(this.#target, givenKeys, visible, entry) },
    ];
    return answer && { answer, sources, statements: [] };
  }

  async fromSql(transaction: object): Promise<unknown> {
    return this.answerOf(await this.#kind.inSql(this.#target, { em: this.#caller.em, transaction }, this.#givenKeys));
  }

  async answerOf(found: T): Promise<AnswerList> {
    const lists = (await this.#kind.lists(found)).map((rows) => new AnswerList(rows.map(answerFromSharedRow)));
    return lists.length === 1 ? lists[0] : new AnswerList(lists);
  }
}

interface AnsweredLookup<T> {
  readonly caller: Caller;
  readonly givenKeys: readonly GivenKey[];
  readonly found: T;
  readonly from: 'memory' | 'sql';
}

/**
 * Queues a lookup to be compared with the side, memory or SQL, that did not answer it. Shared rows are immutable, so
 * the answer need not be copied now.
 */
export function compareLookupLater<T>(
  target: FinderTarget,
  kind: LookupKind<T>,
  { caller, givenKeys, found, from }: AnsweredLookup<T>,
): void {
  const verifier = ReadVerifier.of(target.table.database);
  const replay = verifier.prepare(() => new LookupReplay(target, kind, caller, givenKeys));
  if (!replay) return;
  verifier.submit(replay, {
    served: from === 'memory' ? [target.table] : undefined,
    rows: found instanceof IndexedRows ? found.size : (found as unknown[]).flat().length,
    answer: () => replay.answerOf(found),
  });
}
