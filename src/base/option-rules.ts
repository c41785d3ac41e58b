import { suggestNames } from './did-you-mean.ts';
import { FinderCacheError, showValue } from './errors.ts';

/** What an option's value must be: a phrase for the error message, and a test. */
export type OptionRule = readonly [expected: string, accepts: (value: unknown) => boolean];

export const isObject = (v: unknown): v is Record<string, unknown> => typeof v === 'object' && v !== null;
export const isRecord = (v: unknown): v is Record<string, unknown> => isObject(v) && !Array.isArray(v);
export const isName = (v: unknown) => typeof v === 'string' && v !== '';
export const isNameList = (v: unknown) => Array.isArray(v) && v.every(isName);

export const optionRules = {
  duration: ['a number of milliseconds, 0 or more', (v) => typeof v === 'number' && v >= 0],
  count: ['a whole number, 1 or more', (v) => Number.isSafeInteger(v) && (v as number) > 0],
  wholeNumber: ['a whole number, 0 or more', (v) => Number.isSafeInteger(v) && (v as number) >= 0],
  flag: ['true or false', (v) => typeof v === 'boolean'],
  name: ['a non-empty string', isName],
  names: ['an array of property names', isNameList],
  fn: ['a function', (v) => typeof v === 'function'],
  condition: ['a condition object', isRecord],
  order: ['an order object or an array of them', isObject],
} satisfies Record<string, OptionRule>;

/** Checks the options that a user passed to `call`, and throws at the first bad one. Returns those that are defined. */
export function checkOptions<T>(call: string, options: T, allowed: Record<string, OptionRule>, entity?: string): T {
  const fail = (message: string, value: unknown): never => {
    throw new FinderCacheError('INVALID_OPTION', message, { entity, value });
  };
  if (!isRecord(options)) return fail(`${call} got ${showValue(options)}. Pass an object of options.`, options);
  const set = Object.entries(options).filter(([, value]) => value !== undefined);
  for (const [name, value] of set) {
    if (!Object.hasOwn(allowed, name)) {
      fail(`${call} has no option '${name}'. ${suggestNames(name, Object.keys(allowed))}`, name);
    }
    const [expected, accepts] = allowed[name];
    if (!accepts(value)) fail(`Option '${name}' of ${call} is ${showValue(value)}. Make it ${expected}.`, value);
  }
  return Object.fromEntries(set) as T;
}
