import { helper, Reference, Utils } from '@mikro-orm/core';

/** Markers in a path through the trie. With them between the values, no two structures have the same path. */
const [OBJECT, ARRAY, DATE, ENTITY, END] = ['object', 'array', 'date', 'entity', 'end'].map((name) => Symbol(name));
const MAX_DEPTH = 16;
const MAX_ITEMS = 1000;

/** Maps filter conditions to values by their structure. It builds no key, as every filtered lookup searches it. */
export class ConditionTrie<T> {
  value: T | undefined = undefined;
  /** Most nodes have one child, so the first is held in fields, and only the others in a map. */
  #token: unknown = undefined;
  #first: ConditionTrie<T> | undefined = undefined;
  #others: Map<unknown, ConditionTrie<T>> | undefined = undefined;

  /** The child for `token`. With `grow`, a missing one is added. */
  child(token: unknown, grow: boolean): ConditionTrie<T> | undefined {
    const found = token === this.#token ? this.#first : this.#others?.get(token);
    return found === undefined && grow ? this.#add(token) : found;
  }

  /** The node that the condition `value` leads to. Undefined if it is missing, or `value` cannot be compared. */
  follow(value: unknown, grow: boolean, depth = 0): ConditionTrie<T> | undefined {
    if (typeof value !== 'object' || value === null) {
      return typeof value === 'function' || typeof value === 'symbol' ? undefined : this.child(value, grow);
    }
    if (depth > MAX_DEPTH) return undefined;
    const prototype = Object.getPrototypeOf(value);
    if (prototype === Object.prototype) return this.#followObject(value as Record<string, unknown>, grow, depth + 1);
    if (prototype === Array.prototype) return this.#followArray(value as unknown[], grow, depth + 1);
    if (prototype === Date.prototype) return this.child(DATE, grow)?.child((value as Date).getTime(), grow);
    return this.#followEntity(value, grow);
  }

  #followObject(object: Record<string, unknown>, grow: boolean, depth: number): ConditionTrie<T> | undefined {
    let node = this.child(OBJECT, grow);
    for (const name in object) node = node?.child(name, grow)?.follow(object[name], grow, depth);
    // A symbol key is raw SQL, which `for...in` misses, so every lookup has to look for one.
    return Object.getOwnPropertySymbols(object).length === 0 ? node?.child(END, grow) : undefined;
  }

  #followArray(items: readonly unknown[], grow: boolean, depth: number): ConditionTrie<T> | undefined {
    let node = items.length <= MAX_ITEMS ? this.child(ARRAY, grow) : undefined;
    for (let i = 0; i < items.length && node !== undefined; i++) node = node.follow(items[i], grow, depth);
    return node?.child(END, grow);
  }

  /** In a condition, an entity or a reference stands for its primary key. */
  #followEntity(value: object, grow: boolean): ConditionTrie<T> | undefined {
    if (!Utils.isEntity(value, true)) return undefined;
    const { __meta: meta } = helper(value);
    const key = meta.compositePK ? undefined : Reference.unwrapReference(value)[meta.primaryKeys[0] as never];
    if (key === undefined || typeof key === 'object') return undefined;
    return this.child(ENTITY, grow)?.child(meta, grow)?.child(key, grow);
  }

  #add(token: unknown): ConditionTrie<T> {
    const node = new ConditionTrie<T>();
    // NaN is not `===` to itself, so only the map can find it again.
    if (this.#first === undefined && !Number.isNaN(token)) {
      this.#token = token;
      this.#first = node;
    } else {
      this.#others ??= new Map();
      this.#others.set(token, node);
    }
    return node;
  }
}
