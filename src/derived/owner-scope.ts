import type { EntityMetadata } from '@mikro-orm/core';
import { castKey } from '../base/column-types/codec.ts';
import type { CodecLookup } from '../base/column-types/key-field.ts';
import type { ChangedRowValues } from '../freshness/changes.ts';
import { tableNamesOf } from '../mikro-orm/metadata.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import type { FunctionCall } from './call-keys.ts';
import { ANY_OWNER } from './value-cache.ts';

/**
 * A dependency with `by`, such as `{ entity: Like, by: 'user' }`. It names the owners of a call and the owners of
 * changed rows in the same way, so that a flush can expire only the values that it affects.
 */
export class OwnerScope {
  readonly meta: EntityMetadata;
  readonly table: string;
  readonly spec: KeySpec;
  /** The column names, joined as they are in a key of `ChangedRowValues`. */
  readonly columns: string;

  constructor(meta: EntityMetadata, spec: KeySpec) {
    this.meta = meta;
    this.table = tableNamesOf(meta)[0];
    this.spec = spec;
    this.columns = spec.columns.join();
  }

  /**
   * Names the owners of a call: its arguments that are entities of the owner's class, or else a scalar first argument.
   * Gives `ANY_OWNER` if there is neither.
   */
  ownersOfCall({ self, args }: FunctionCall, codecs: CodecLookup): string[] {
    const given = self ? [self, ...args] : args;
    const entities = given.filter((arg) => this.spec.refersTo(arg));
    const scalar = ['string', 'number', 'bigint'].includes(typeof given[0]) && this.spec.fields.length === 1;
    const unnamed = [scalar ? given[0] : undefined];
    const owners = entities.length > 0 ? entities : unnamed;
    return owners.map((owner) => this.#ownerName(this.spec.toColumnValues(owner), codecs) ?? ANY_OWNER);
  }

  /** Names the old and new owners of changed rows. Undefined if any of them is unknown. */
  ownersOfRows(changed: readonly ChangedRowValues[] | undefined, codecs: CodecLookup): string[] | undefined {
    const ownersIn = (rows: ChangedRowValues) => {
      const owned = rows.get(this.columns)?.filter((values) => !values.includes(null));
      return owned?.map((values) => this.#ownerName(values, codecs)) ?? [undefined];
    };
    const owners = changed?.flatMap(ownersIn);
    return owners?.includes(undefined) ? undefined : (owners as string[] | undefined);
  }

  /** Values are cast as their columns would cast them, so that all spellings of a key give the same name. */
  #ownerName(values: readonly unknown[] | undefined, codecs: CodecLookup): string | undefined {
    const cast = values && castKey(this.spec.fields.map(codecs), values);
    return cast === undefined || typeof cast === 'symbol' ? undefined : `${this.table}\0${this.columns}\0${cast}`;
  }
}
