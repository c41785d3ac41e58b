import type { EntityProperty } from '@mikro-orm/core';
import { isPlainObject } from '../../base/structural-key.ts';
import { isToOne, namesProperty } from '../../mikro-orm/metadata.ts';
import { isRawKey, jsonPathOf } from '../../mikro-orm/raw-fragments.ts';

const PLAIN_NAME = /^[\p{L}\p{N}_$~]+$/u;

const isValue = (node: object) => node instanceof Date || node instanceof Uint8Array || node instanceof RegExp;

/** Collects the property names that conditions and orders use, at any depth, to tell which joins a query needs. */
export class MentionedNames {
  /** Whether there is raw SQL or an explicit alias, either of which could refer to any join. */
  hasRawReference = false;
  /** For each name, whether the condition goes on into the related entity's properties. */
  readonly #names = new Map<string, boolean>();

  constructor(...nodes: unknown[]) {
    this.#scan(nodes);
  }

  has(name: string): boolean {
    return this.#names.has(name);
  }

  /** Whether the query may need this relation's join. A single-column foreign key is compared without one. */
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
    // A JSON path is raw SQL, but it refers only to the entity in whose condition it appears.
    if (isRawKey(name) && jsonPathOf(name)) return;
    if (typeof name === 'symbol' || !PLAIN_NAME.test(name)) {
      this.hasRawReference = true;
      return;
    }
    if (!this.#names.get(name)) this.#names.set(name, namesProperty(value));
    this.#scan(value);
  }
}
