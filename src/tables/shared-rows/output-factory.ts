// Compiles the function that makes a row's serialised object. With a literal for each list of keys, V8 allocates the
// object in one step. A spread or a loop that all entities share adds half of what `JSON.stringify` itself takes.
import { LRUCache } from 'lru-cache';

export type Output = Record<string, unknown>;

/** Each of `parts` is a primitive, or a function that gives the value. The key is left out if it gives `undefined`. */
export type OutputFactory = (parts: readonly unknown[]) => Output;

const factories = new LRUCache<string, OutputFactory>({ max: 1000 });

function compile(names: readonly string[], called: readonly boolean[]): OutputFactory {
  const keys = names.map((name) => JSON.stringify(name));
  const entries = keys.map((key, i) => `${key}: parts[${i}]${called[i] ? '()' : ''}`);
  const deletions = keys.filter((_, i) => called[i]).map((key) => `if (o[${key}] === undefined) delete o[${key}];`);
  return new Function('parts', `const o = { ${entries.join()} }; ${deletions.join('')} return o;`) as OutputFactory;
}

/** The factory for parts like these. Undefined if the process may not compile code. */
export function outputFactory(names: readonly string[], parts: readonly unknown[]): OutputFactory | undefined {
  const called = parts.map((part) => typeof part === 'function');
  const shape = JSON.stringify([names, called]);
  try {
    if (!factories.has(shape)) factories.set(shape, compile(names, called));
  } catch (error) {
    if (!(error instanceof EvalError)) throw error;
  }
  return factories.get(shape);
}
