import type { EntityManager } from '@mikro-orm/core';
import { bypassOrRethrow, NOT_FRESH_IN_TRANSACTION } from '../../base/bypass.ts';
import { checkOptions } from '../../base/option-rules.ts';
import type { FunctionCall, KeyedCall } from '../../derived/call-keys.ts';
import {
  DEFAULT_MAX_VALUES,
  DerivedFunction,
  type FunctionCaller,
  MEMO_RULES,
} from '../../derived/derived-function.ts';
import type { MemoOptions } from '../../derived/types.ts';
import { cacheableAsIs, type SizedValue } from '../../derived/value-cache.ts';
import { StatementRunner } from '../../mikro-orm/statement-runner.ts';
import type { MeasureDefinition } from '../definition.ts';
import { type Measure, resolveOwnerMeasure } from '../measure.ts';
import type { OwnerId } from '../owner-keys.ts';
import type { MeasureCache } from '../reader.ts';
import { type MeasureRequest, readRequests } from '../requests.ts';
import type { MeasureSource } from '../source.ts';
import { type MeasureValues, NO_VALUES } from '../values.ts';
import { measureDependencies } from './dependencies.ts';

/** What the computation needs to read one owner. It is passed as the second argument of a call. */
interface AggregateRequest extends MeasureRequest {
  readonly source: MeasureSource;
}

const requestOf = ({ args }: FunctionCall) => args[1] as AggregateRequest;

/** A call for only some of the measures has a key of its own, so only callers who lack the same ones share it. */
function callFor(request: AggregateRequest): KeyedCall {
  const { source, key, measures } = request;
  const isAll = measures.length === source.measures.size;
  return {
    key: isAll ? key.id : JSON.stringify([measures.map(({ name }) => name), key.id]),
    self: undefined,
    // The owner's key is the first argument, where a dependency with `by` looks for it.
    args: [source.owners.plainType && key.values?.[0], request],
  };
}

const cacheablePart = (values: MeasureValues, { source, key }: AggregateRequest): SizedValue<MeasureValues> => ({
  ...cacheableAsIs(values),
  partOf: { key: key.id, addTo: (held) => cacheableAsIs(held.with(values, source.measures)) },
});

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
        const requests = calls.map(requestOf);
        const found = await readRequests(requests[0].source, new StatementRunner(em), requests);
        return found.map((values, i) => cacheablePart(values, requests[i]));
      },
    });
  }

  peek(em: EntityManager, id: OwnerId, measures: readonly Measure[]): MeasureValues | undefined {
    return this.#derived.peek(id, em, (values) => values.has(measures))?.read();
  }

  async read(
    source: MeasureSource,
    runner: StatementRunner,
    requests: readonly MeasureRequest[],
  ): Promise<MeasureValues[]> {
    const { em, schema } = runner;
    const own =
      schema === em.schema ? em : em.fork({ schema, keepTransactionContext: true, disableContextResolution: true });
    const caller = this.#derived.resolveCaller(own);
    return requests.length === 0 ? [] : caller.cached.reads.track(this.#read(caller, source, runner, requests));
  }

  async #read(
    caller: FunctionCaller<MeasureValues>,
    source: MeasureSource,
    runner: StatementRunner,
    requests: readonly MeasureRequest[],
  ): Promise<MeasureValues[]> {
    const held: MeasureValues[] = [];
    let values = requests.map(() => NO_VALUES);
    try {
      const found = await this.#derived.getAll(caller, (ready) =>
        requests.map(({ key, measures }, i) => {
          const cached = ready(key.id);
          held[i] = cached?.read() ?? NO_VALUES;
          const lacking = held[i].lacking(measures);
          return cached && lacking.length === 0 ? cached : callFor({ source, key, measures: lacking });
        }),
      );
      values = held.map((own, i) => own.with(found[i]?.read() ?? own, source.measures));
      if (found.every(Boolean)) return values;
      throw NOT_FRESH_IN_TRANSACTION;
    } catch (caught) {
      caller.cached.bypassed(bypassOrRethrow(caught));
    }
    const unread = requests.map(({ key, measures }, i) => ({ key, measures: values[i].lacking(measures) }));
    return (await readRequests(source, runner, unread)).map((read, i) => values[i].with(read, source.measures));
  }
}
