import type { EntityManager } from '@mikro-orm/core';
import { bypassOrRethrow, NOT_FRESH_IN_TRANSACTION } from '../../base/bypass.ts';
import { assignAt } from '../../base/lists.ts';
import { checkOptions } from '../../base/option-rules.ts';
import type { FunctionCall, KeyedCall } from '../../derived/call-keys.ts';
import {
  DEFAULT_MAX_VALUES,
  DerivedFunction,
  type FunctionCaller,
  MEMO_RULES,
} from '../../derived/derived-function.ts';
import type { FrozenResult } from '../../derived/freeze.ts';
import type { MemoOptions } from '../../derived/types.ts';
import { cacheableAsIs } from '../../derived/value-cache.ts';
import { StatementRunner } from '../../mikro-orm/statement-runner.ts';
import type { MeasureDefinition } from '../definition.ts';
import { type Measure, resolveOwnerMeasure } from '../measure.ts';
import type { OwnerId, OwnerKey } from '../owner-keys.ts';
import type { MeasureCache } from '../reader.ts';
import type { MeasureSource } from '../source.ts';
import type { MeasureValues } from '../values.ts';
import { measureDependencies } from './dependencies.ts';

/** What the computation needs to read one owner. It is passed as the second argument of a call. */
interface AggregateRequest {
  readonly source: MeasureSource;
  readonly key: OwnerKey;
  readonly measures: readonly Measure[];
}

const requestOf = ({ args }: FunctionCall) => args[1] as AggregateRequest;

/** The `cache` option of `aggregates`: a derived function, as behind `memo`, with one call for each owner. */
export class AggregateCache implements MeasureCache {
  readonly #derived: DerivedFunction<MeasureValues>;

  constructor(
    entity: object,
    entityName: string,
    definitions: readonly MeasureDefinition[],
    given: Partial<MemoOptions>,
  ) {
    const {
      dependsOn = [],
      name,
      max = DEFAULT_MAX_VALUES,
      ...common
    } = checkOptions("option 'cache'", given, MEMO_RULES, entityName);
    const named = () => {
      const more = typeof dependsOn === 'function' ? dependsOn() : dependsOn;
      return Array.isArray(more) ? [entity, ...more] : more;
    };
    this.#derived = new DerivedFunction<MeasureValues>(named, common, {
      nameFor: (owner) => name ?? `aggregates(${owner})`,
      capacity: max,
      dependencies(orm, [owner, ...more]) {
        // An ORM that is still starting has no EntityManager to serve as the host.
        const host = { getMetadata: () => orm.getMetadata(), getPlatform: () => orm.driver.getPlatform() };
        const measures = definitions.map((definition) => resolveOwnerMeasure(host, owner.meta, definition));
        return [...measures.flatMap((measure) => measureDependencies(measure, more)), ...more];
      },
      async compute(em, calls) {
        const { source, measures } = requestOf(calls[0]);
        const keys = calls.map((call) => requestOf(call).key);
        return (await source.read(new StatementRunner(em), keys, measures)).map((values) => cacheableAsIs(values));
      },
    });
  }

  peek(em: EntityManager, id: OwnerId): MeasureValues | undefined {
    return this.#derived.peek(id, em)?.read();
  }

  async read(
    source: MeasureSource,
    runner: StatementRunner,
    keys: readonly OwnerKey[],
    measures: readonly Measure[],
  ): Promise<MeasureValues[]> {
    const { em, schema } = runner;
    const own =
      schema === em.schema ? em : em.fork({ schema, keepTransactionContext: true, disableContextResolution: true });
    const caller = this.#derived.resolveCaller(own);
    if (keys.length === 0 || measures.length === 0) return source.read(runner, keys, measures);
    return caller.cached.reads.track(this.#read(caller, source, runner, keys, measures));
  }

  async #read(
    caller: FunctionCaller<MeasureValues>,
    source: MeasureSource,
    runner: StatementRunner,
    keys: readonly OwnerKey[],
    measures: readonly Measure[],
  ): Promise<MeasureValues[]> {
    // A subset of the measures is cached under a key of its own. An owner's full set of values can answer for it too.
    const names = measures.length < source.measures.size ? measures.map(({ name }) => name) : undefined;
    const keyOf = ({ id }: OwnerKey) => (names ? JSON.stringify([names, id]) : id);
    // The owner's key is the first argument, where a dependency with `by` looks for it.
    const callOf = (key: OwnerKey): KeyedCall => {
      const owner = source.owners.plainType && key.values?.[0];
      return { key: keyOf(key), self: undefined, args: [owner, { source, key, measures }] };
    };
    let found: (FrozenResult<MeasureValues> | undefined)[] = [];
    try {
      found = await this.#derived.getAll(
        caller,
        (ready) => keys.map((key) => ready(key.id) ?? ready(keyOf(key))),
        () => keys.map(callOf),
      );
      if (!found.every(Boolean)) throw NOT_FRESH_IN_TRANSACTION;
    } catch (caught) {
      caller.cached.bypassed(bypassOrRethrow(caught));
    }
    const values = keys.map((_, i) => found[i]?.read() as MeasureValues);
    const missing = [...values.keys()].filter((i) => !values[i]);
    const unread = missing.map((i) => keys[i]);
    return assignAt(values, missing, await source.read(runner, unread, measures));
  }
}
