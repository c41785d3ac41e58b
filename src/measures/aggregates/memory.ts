import type { EntityManager } from '@mikro-orm/core';
import { asBypass, NOT_FRESH } from '../../base/bypass.ts';
import { fillIn } from '../../base/lists.ts';
import { checkOptions, rules } from '../../base/option-rules.ts';
import { DERIVED_RULES, DerivedFunction, type FunctionCaller } from '../../derived/derived-function.ts';
import type { Frozen } from '../../derived/freeze.ts';
import type { Call, KeyedCall } from '../../derived/keys.ts';
import { DEFAULT_MAX } from '../../derived/memo.ts';
import type { MemoOptions } from '../../derived/types.ts';
import { Reading } from '../../mikro-orm/reading.ts';
import type { Definition } from '../definition.ts';
import { type Measure, measureOfOwner } from '../measure.ts';
import type { OwnerId, OwnerKey } from '../owners.ts';
import type { Memory } from '../reader.ts';
import type { Source } from '../source.ts';
import type { Values } from '../values.ts';
import { dependenciesOf } from './dependencies.ts';

interface Asked {
  readonly source: Source;
  readonly key: OwnerKey;
  readonly measures: readonly Measure[];
}

const askedIn = ({ args }: Call) => args[1] as Asked;

/** Apart from the computation, so that the closure keeps no EntityManager alive. */
const kept = (values: Values) => ({ value: { shared: undefined, read: () => values }, size: 1 });

/** Keeps each owner's values as a `memo` keeps an argument list's. */
export class Kept implements Memory {
  readonly #derived: DerivedFunction<Values>;

  constructor(entity: object, entityName: string, definitions: readonly Definition[], given: Partial<MemoOptions>) {
    const allowed = { ...DERIVED_RULES, max: rules.count };
    const {
      dependsOn = [],
      name,
      max = DEFAULT_MAX,
      ...common
    } = checkOptions("option 'cache'", given, allowed, entityName);
    const named = () => {
      const more = typeof dependsOn === 'function' ? dependsOn() : dependsOn;
      return Array.isArray(more) ? [entity, ...more] : more;
    };
    this.#derived = new DerivedFunction<Values>(named, common, {
      nameFor: (owner) => name ?? `aggregates(${owner})`,
      capacity: max,
      dependencies(orm, [owner, ...more]) {
        // An ORM that is starting has no EntityManager yet.
        const host = { getMetadata: () => orm.getMetadata(), getPlatform: () => orm.driver.getPlatform() };
        const measures = definitions.map((definition) => measureOfOwner(host, owner.meta, definition));
        return [...measures.flatMap((measure) => dependenciesOf(measure, more)), ...more];
      },
      async compute(em, calls) {
        const { source, measures } = askedIn(calls[0]);
        const keys = calls.map((call) => askedIn(call).key);
        return (await source.read(new Reading(em), keys, measures)).map(kept);
      },
    });
  }

  ready(em: EntityManager, id: OwnerId): Values | undefined {
    return this.#derived.ready(id, em)?.read();
  }

  async read(
    source: Source,
    reading: Reading,
    keys: readonly OwnerKey[],
    measures: readonly Measure[],
  ): Promise<Values[]> {
    const { em, schema } = reading;
    const own =
      schema === em.schema ? em : em.fork({ schema, keepTransactionContext: true, disableContextResolution: true });
    const caller = this.#derived.caller(own);
    if (keys.length === 0 || measures.length === 0) return source.read(reading, keys, measures);
    return caller.cached.reads.track(this.#read(caller, source, reading, keys, measures));
  }

  async #read(
    caller: FunctionCaller<Values>,
    source: Source,
    reading: Reading,
    keys: readonly OwnerKey[],
    measures: readonly Measure[],
  ): Promise<Values[]> {
    // Some of an owner's values are kept apart from all of them, which can stand in.
    const names = measures.length < source.measures.size ? measures.map(({ name }) => name) : undefined;
    const keyOf = ({ id }: OwnerKey) => (names ? JSON.stringify([names, id]) : id);
    // The first argument names the owner, for a dependency with `by`.
    const callOf = (key: OwnerKey): KeyedCall => {
      const owner = source.owners.plainType && key.values?.[0];
      return { key: keyOf(key), self: undefined, args: [owner, { source, key, measures }] };
    };
    let found: (Frozen<Values> | undefined)[] = [];
    try {
      found = await this.#derived.getAll(
        caller,
        (ready) => keys.map((key) => ready(key.id) ?? ready(keyOf(key))),
        () => keys.map(callOf),
      );
      if (!found.every(Boolean)) throw NOT_FRESH;
    } catch (caught) {
      caller.cached.bypassed(asBypass(caught));
    }
    const values = keys.map((_, i) => found[i]?.read() as Values);
    const missing = [...values.keys()].filter((i) => !values[i]);
    const unread = missing.map((i) => keys[i]);
    return fillIn(values, missing, await source.read(reading, unread, measures));
  }
}
