// Checks the shape of measures when they are defined, which may be before any ORM has their entity. Their paths and
// conditions are checked later, in `measure.ts`.
import { FinderCacheError, type FinderCacheErrorCode, showValue } from '../base/errors.ts';
import { checkOptions, isName, isNameList, isRecord, type OptionRule, optionRules } from '../base/option-rules.ts';
import { isRawFragment, type RawFragment } from '../mikro-orm/raw-fragments.ts';

const FUNCTIONS = ['count', 'sum', 'min', 'max', 'avg', 'sql'] as const;

type MeasureFunction = (typeof FUNCTIONS)[number];

/** Makes errors about one thing that the user wrote. Each starts with its label, such as "Measure 'postCount'". */
export class ErrorSubject {
  readonly entity: string | undefined;
  readonly label: string;

  constructor(entity: string | undefined, label: string) {
    this.entity = entity;
    this.label = label;
  }

  error(code: FinderCacheErrorCode, predicate: string, value: unknown): FinderCacheError {
    return new FinderCacheError(code, `${this.label} ${predicate}`, { entity: this.entity, value });
  }
}

/** A measure as the user defined it. Its shape has been checked, and its paths have not been looked up. */
export interface MeasureDefinition {
  readonly name: string;
  readonly subject: ErrorSubject;
  readonly fn: MeasureFunction;
  /** For an `sql` measure this is its `over`, or '*' if it needs none. */
  readonly paths: readonly string[];
  readonly distinct: boolean;
  readonly sql: RawFragment | undefined;
  readonly where: object | undefined;
  /** The value to give where there are no rows. Undefined if the user gave none. */
  readonly default: unknown;
}

const PATH_RULE: OptionRule = ['a path, such as "posts" or "posts.price"', isName];
const PATHS_RULE: OptionRule = [
  'a path, such as "posts" or "posts.price", or an array of them',
  (v) => isName(v) || (isNameList(v) && (v as string[]).length > 0),
];
const SHARED_RULES: Record<string, OptionRule> = {
  where: optionRules.condition,
  default: ['a value', (v) => typeof v !== 'function'],
};
const RULES: Record<MeasureFunction, Record<string, OptionRule>> = {
  count: { count: PATHS_RULE, distinct: optionRules.flag },
  sum: { sum: PATHS_RULE },
  min: { min: PATH_RULE },
  max: { max: PATH_RULE },
  avg: { avg: PATH_RULE },
  sql: { sql: ["an expression from MikroORM's raw()", isRawFragment] },
};

/** Throws for a name that looks like an operator, makes a result look like a promise, or that every object has. */
export function checkNameNotReserved(name: string, subject: ErrorSubject): void {
  if (name !== '' && name[0] !== '$' && name !== 'then' && !(name in Object.prototype)) return;
  throw subject.error('INVALID_OPTION', 'has a name that is reserved. Give it another.', name);
}

/** Checks one measure. `perOwner` is false in `calculate`, whose measures are of an entity's own rows. */
export function defineMeasure(
  name: string,
  given: unknown,
  subject: ErrorSubject,
  perOwner: boolean,
): MeasureDefinition {
  const { entity } = subject;
  checkNameNotReserved(name, subject);
  const functions = isRecord(given) ? FUNCTIONS.filter((fn) => given[fn] !== undefined) : [];
  if (functions.length !== 1) {
    const predicate = `is ${showValue(given)}. Make it an object with exactly one of: ${FUNCTIONS.join(', ')}.`;
    throw subject.error('INVALID_OPTION', predicate, given);
  }
  const [fn] = functions;
  const needsOver = fn === 'sql' && perOwner;
  const allowed = { ...RULES[fn], ...(needsOver && { over: PATH_RULE }), ...SHARED_RULES };
  const options = checkOptions(`measure ${showValue(name)}`, given as Record<string, unknown>, allowed, entity);
  if (needsOver && !options.over) {
    throw subject.error('INVALID_OPTION', "has no 'over'. Name the collection whose rows its SQL reads.", given);
  }
  return {
    name,
    subject,
    fn,
    paths: [fn === 'sql' ? (options.over ?? '*') : options[fn]].flat() as string[],
    distinct: options.distinct === true,
    sql: options.sql as RawFragment | undefined,
    where: options.where as object | undefined,
    default: options.default,
  };
}

/** Checks an object of measures by name. `call` names the public function in errors, as in 'aggregates()'. */
export function defineMeasures(given: unknown, call: string, entity: string, { perOwner }: { perOwner: boolean }) {
  if (!isRecord(given) || Object.keys(given).length === 0) {
    const example = perOwner ? "{ postCount: { count: 'posts' } }" : "{ rows: { count: '*' } }";
    const message = `${call} got the measures ${showValue(given)}. Pass one or more by name, as in ${example}.`;
    throw new FinderCacheError('INVALID_ARGUMENT', message, { entity, value: given });
  }
  return Object.entries(given).map(([name, measure]) =>
    defineMeasure(name, measure, new ErrorSubject(entity, `Measure ${showValue(name)}`), perOwner),
  );
}
