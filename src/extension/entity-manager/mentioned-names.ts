import type { EntityProperty } from '@mikro-orm/core';
import { isPlainObject } from '../../base/structural-key.ts';
import { isToOne, namesProperty } from '../../mikro-orm/metadata.ts';
import { isRawKey, jsonPathOf } from '../../mikro-orm/raw-fragments.ts';

const PLAIN_NAME = /^[\p{L}\p{N}_$~]+$/u;

const isValue = (node: object) => node instanceof Date || node instanceof Uint8Array || node instanceof RegExp;

/** The names that a query's conditions and orders use, at any depth. */
export class MentionedNames {
  /** There is raw SQL or an alias, which could refer to any join. */
  hasRawReference = false;
  /** For each name, whether it is followed into another entity's properties. */
  readonly #names = new Map<string, boolean>();

  constructor(...nodes: unknown[]) {
    this.#scan(nodes);
  }

  has(name: string): boolean {
    return this.#names.has(name);
  }

  /** Whether the query may use the join of this relation. A single foreign key is compared without it. */
  needsJoin(prop: EntityProperty): boolean {
    const followed = this.#names.get(prop.name) ?? (prop.embedded && this.#names.get(prop.embedded[1]));
    if (followed === undefined) return false;
    return followed || !isToOne(prop) || prop.fieldNames.length > 1;
  }

  #scan(node: unknown): void {
    if (typeof node !== 'object' || node === null) return;
    if (Array.isArray(node)) for (const item of node) this.#scan(item);
    else if (isPlainObject(node)) for (const name of Reflect.ownKeys(node)) this.#scanEntry(name, node[name as string]);
    else this.hasRawReference ||= !isValue(node);
  }

  #scanEntry(name: string | symbol, value: unknown): void {
    // A path into JSON has the alias of the entity that it stands at.
    if (isRawKey(name) && jsonPathOf(name)) return;
    if (typeof name === 'symbol' || !PLAIN_NAME.test(name)) {
      this.hasRawReference = true;
      return;
    }
    if (!this.#names.get(name)) this.#names.set(name, namesProperty(value));
    this.#scan(value);
  }
}
