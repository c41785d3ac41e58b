// Checks the argument of `counters()`, as far as that is possible before an ORM has discovered the entity.
import { suggestNames } from '../../base/did-you-mean.ts';
import { FinderCacheError, showValue } from '../../base/errors.ts';
import { checkOptions, isNameList, isRecord, type OptionRule, optionRules } from '../../base/option-rules.ts';
import { checkNameNotReserved, defineMeasure, ErrorSubject, type MeasureDefinition } from '../definition.ts';

export const USE_AGGREGATES = "Use aggregates() from 'mikro-orm-finder-cache/aggregates' for it";

type Callback = (...args: unknown[]) => unknown;

/** One counter as the user has defined it. A manual or computed counter is represented as a count with no paths. */
export interface CounterDefinition extends MeasureDefinition {
  readonly kind: 'column' | 'ledger' | 'manual' | 'computed';
  readonly onChange?: Callback | undefined;
  readonly from?: readonly string[];
  readonly compute?: Callback;
}

const oneOf = (...values: unknown[]): OptionRule => [values.map(showValue).join(' or '), (v) => values.includes(v)];
const MANUAL_RULES = { manual: oneOf(true), storage: oneOf('ledger'), onChange: optionRules.fn };
const COMPUTED_RULES: Record<string, OptionRule> = {
  from: ["an array of other counters' names", (v) => isNameList(v) && (v as string[]).length > 0],
  compute: optionRules.fn,
};
const STORAGE_RULES = { storage: oneOf('column', 'ledger'), onChange: optionRules.fn };

function defineMeasured(
  name: string,
  { storage, onChange, ...measure }: Record<string, unknown>,
  subject: ErrorSubject,
) {
  checkOptions(`counter ${showValue(name)}`, { storage, onChange }, STORAGE_RULES, subject.entity);
  if (subject.entity === undefined) {
    const predicate = 'has a measure but no owner. Pass the entity to counters() first, or make it { manual: true }.';
    throw subject.error('INVALID_OPTION', predicate, measure);
  }
  const definition = defineMeasure(name, measure, subject, true);
  const { fn, distinct } = definition;
  if (distinct || (fn !== 'count' && fn !== 'sum')) {
    const what = distinct ? 'distinct' : fn;
    throw subject.error('UNSUPPORTED', `uses ${what}, and counters take only count and sum. ${USE_AGGREGATES}.`, what);
  }
  if (onChange && storage !== 'ledger') {
    throw subject.error('INVALID_OPTION', "has 'onChange', which a column cannot report. Add storage: 'ledger'.", name);
  }
  return { ...definition, kind: storage ?? 'column', onChange } as CounterDefinition;
}

function defineCounter(name: string, given: unknown, entity: string | undefined): CounterDefinition {
  const subject = new ErrorSubject(entity, `Counter ${showValue(name)}`);
  checkNameNotReserved(name, subject);
  const has = (...keys: string[]) => isRecord(given) && keys.some((key) => given[key] !== undefined);
  if (has('count', 'sum', 'min', 'max', 'avg', 'sql')) return defineMeasured(name, given as never, subject);
  const bare = { name, subject, fn: 'count', paths: [], distinct: false } as unknown as MeasureDefinition;
  const checked = (allowed: Record<string, OptionRule>) =>
    checkOptions(`counter ${showValue(name)}`, given, allowed, entity) as object;
  if (has('manual')) return { ...bare, ...checked(MANUAL_RULES), kind: 'manual' };
  if (has('from') && has('compute')) return { ...bare, ...checked(COMPUTED_RULES), kind: 'computed' };
  const predicate = `is ${showValue(given)}. Make it an object with count, sum, manual, or from and compute.`;
  throw subject.error('INVALID_OPTION', predicate, given);
}

/** Checks that each name in a computed counter's `from` exists, and that none leads back to a counter in `trail`. */
function checkInputs(one: CounterDefinition, all: readonly CounterDefinition[], trail: readonly string[]): void {
  for (const name of one.from ?? []) {
    const input = all.find((other) => other.name === name);
    if (!input) {
      const known = all.flatMap((other) => (other === one ? [] : other.name));
      throw one.subject.error(
        'UNKNOWN_PROPERTY',
        `is from ${showValue(name)}, which is no counter. ${suggestNames(name, known)}`,
        name,
      );
    }
    if (trail.includes(name)) {
      const predicate = `is computed from itself (${[...trail, name].join(', ')}). Take one of those out of its 'from'.`;
      throw input.subject.error('INVALID_OPTION', predicate, name);
    }
    checkInputs(input, all, [...trail, name]);
  }
}

export function defineCounters(given: unknown, entity: string | undefined): CounterDefinition[] {
  if (!isRecord(given) || Object.keys(given).length === 0) {
    const example = entity ? "{ postCount: { count: 'posts' } }" : '{ signups: { manual: true } }';
    const message = `counters() got ${showValue(given)}. Pass one or more counters by name, as in ${example}.`;
    throw new FinderCacheError('INVALID_ARGUMENT', message, { entity, value: given });
  }
  const all = Object.entries(given).map(([name, counter]) => defineCounter(name, counter, entity));
  for (const one of all) checkInputs(one, all, [one.name]);
  return all;
}
