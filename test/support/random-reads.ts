// Random reads of the catalog's entities, as plain data.
import * as fc from 'fast-check';
import { POPULATE_PATHS, RELATIONS } from './catalog.ts';
import { PATTERNS } from './gauges.ts';
import { MAJOR, VERSION } from './version.ts';

export const weighted = (...pairs) =>
  fc.oneof(...pairs.filter(([weight]) => weight > 0).map(([weight, arbitrary]) => ({ weight, arbitrary })));
const rarely = (arbitrary, odds = 6) => weighted([odds, fc.constant(undefined)], [1, arbitrary]);
const oneOf = (list) => (list.length > 0 ? fc.constantFrom(...list) : fc.constant(undefined));
const some = (list, maxLength) => fc.uniqueArray(oneOf(list), { minLength: 1, maxLength });
export const nest = (path, value) =>
  path ? path.split('.').reduceRight((inner, name) => ({ [name]: inner }), value) : value;

const METHODS = [
  ...'find find find findOne findOneBare findOneOrFail count findAndCount populate load'.split(' '),
  ...'findByCursor loadCount matching'.split(' '),
  ...(MAJOR >= 7 ? ['stream'] : []),
  ...(VERSION >= 7.1 ? ['countBy'] : []),
];
const TEXT = ['name', 'code', 'label', 'padded', 'capital.city', 'history', 'note'];
const UNSORTABLE = ['', 'extra', 'region', 'holder', 'hours.opensAt'];

/** What only the database can judge, beyond the operators that every property is tried with. */
const ASKED = {
  Country: [
    ...[{ extra: { level: { $gt: 0 } } }, { extra: { level: null } }, { extra: { $hasKey: 'tags' } }],
    ...[
      { extra: { $contains: { level: 1 } } },
      { aliases: { $contains: ['b'] } },
      { aliases: { $overlap: ['a1', 'a2'] } },
    ],
    { name: { $fulltext: 'apple' } },
  ],
};

function comparisons(path, values) {
  const value = oneOf(values);
  const list = fc.array(value, { maxLength: 4 });
  if (!path) return fc.oneof(value, list);
  const by = (operators, operand) => fc.tuple(oneOf(operators.split(' ')), operand).map(([name, v]) => ({ [name]: v }));
  const range = by('$gt $gte $lt $lte', value);
  const isText = +TEXT.includes(path);
  return weighted(
    [5, value],
    [3, by('$eq $ne $ne', value)],
    [4, by('$in $nin', list)],
    [1, list],
    [4, range],
    [1, fc.tuple(range, range).map((both) => Object.assign({}, ...both))],
    [1, by('$exists', fc.boolean())],
    [isText * 8, by('$like $like $ilike', oneOf(PATTERNS))],
    [isText, fc.oneof(by('$re', oneOf(['^a', 'p+', '('])), oneOf([/^a/, /b$/i]))],
  ).map((test) => nest(path, test));
}

function conditions(name, values, depth) {
  const paths = Object.keys(values[name]).filter(Boolean);
  const own = oneOf(paths).chain((path) => comparisons(path, values[name][path]));
  const leaf = weighted([15, own], [ASKED[name] ? 1 : 0, oneOf(ASKED[name] ?? [])]);
  if (depth === 0) return leaf;
  const relations = Object.entries(RELATIONS[name] ?? {});
  const related = oneOf(relations).chain(([relation, target]) => {
    const inner = conditions([target].flat()[0], values, depth - 1);
    const quantified = fc.tuple(oneOf(['$some', '$none', '$every']), weighted([8, inner], [1, oneOf([{}, 2])]));
    const keys = oneOf([2, { $in: [1, 3] }, null]);
    const ofCollection = weighted([5, quantified.map(([by, node]) => ({ [by]: node }))], [3, inner], [1, keys]);
    return (Array.isArray(target) ? ofCollection : inner).map((node) => ({ [relation]: node }));
  });
  const below = fc.constant(0).chain(() => conditions(name, values, depth - 1));
  const several = fc.array(below, { minLength: 1, maxLength: 3 });
  return weighted(
    [8, leaf],
    [relations.length > 0 ? 6 : 0, related],
    [2, several.map((all) => Object.assign({}, ...all))],
    [2, several.map(($and) => ({ $and }))],
    [3, several.map(($or) => ({ $or }))],
    [2, below.map(($not) => ({ $not }))],
  );
}

/** The entity's own columns, and a few of each entity that it refers to. */
function columnsOf(name, values) {
  const own = (entity) => Object.keys(values[entity]).filter((path) => !UNSORTABLE.includes(path));
  const references = Object.entries(RELATIONS[name] ?? {}).filter(([, target]) => !Array.isArray(target));
  const theirs = ([relation, target]) =>
    own(target)
      .slice(0, 2)
      .map((path) => `${relation}.${path}`);
  return { own: own(name), related: references.flatMap(theirs) };
}

function populateWheres(name, values) {
  const relations = Object.entries(RELATIONS[name] ?? {});
  const drawn = oneOf(relations).chain(([relation, target]) =>
    conditions([target].flat()[0], values, 1).map((node) => ({ [relation]: node })),
  );
  return weighted(
    [3, oneOf(['infer', 'all'])],
    [1, fc.constant({ nothing: 1 })],
    [relations.length > 0 ? 8 : 0, drawn],
  );
}

export function reads(name, values, primaryKeys, schemas) {
  const direction = oneOf(['asc', 'desc', 'ASC', -1, 'asc nulls first', 'DESC NULLS LAST']);
  const { own, related } = columnsOf(name, values);
  const paths = POPULATE_PATHS[name];
  const collections = Object.entries(RELATIONS[name] ?? {}).filter(([, target]) => Array.isArray(target));
  const nested = collections.map(([relation]) => `${relation}.name`);
  const byKey = comparisons('', values[name][''] ?? values[name][primaryKeys[0]]);
  const order = fc.tuple(oneOf([...own, ...own, ...related]), direction);
  return fc.record({
    name: fc.constant(name),
    primaryKeys: fc.constant(primaryKeys),
    method: oneOf(METHODS),
    where: weighted([3, fc.constant({})], [2, byKey], [14, conditions(name, values, 2)]),
    order: rarely(fc.uniqueArray(order, { minLength: 1, maxLength: 2, selector: ([path]) => path }), 1),
    total: fc.boolean(),
    backwards: fc.boolean(),
    groupBy: some(
      own.filter((path) => !path.includes('.')),
      2,
    ),
    schema: schemas ? rarely(fc.constant('acme'), name === 'Label' ? 1 : 30) : fc.constant(undefined),
    twice: rarely(fc.constant(true)),
    raw: rarely(fc.constant(true), 40),
    partly: weighted(
      [10, fc.constant({})],
      [2, some([...own, ...related, ...related, ...nested, '*'], 3).map((fields) => ({ fields }))],
      [
        1,
        some(
          [...own, ...related, ...nested].filter((path) => !/\b(id|code)$/.test(path)),
          2,
        ).map((exclude) => ({ exclude })),
      ],
    ),
    options: fc.record({
      limit: rarely(fc.integer({ min: 1, max: 5 }), 3),
      offset: rarely(fc.integer({ min: 0, max: 3 })),
      populate: weighted(
        [4, fc.constant(undefined)],
        [paths ? 8 : 0, some(paths ?? [], 3)],
        [paths ? 1 : 0, fc.constant(['*'])],
      ),
      strategy: oneOf([undefined, 'joined', 'select-in', 'balanced']),
      filters: rarely(
        oneOf([false, { live: false }, { live: false, shown: true }, ['sure'], { tenant: { tenant: 1 } }]),
        1,
      ),
      populateWhere: rarely(populateWheres(name, values)),
      populateOrderBy: rarely(
        oneOf([{ [primaryKeys[0]]: 'desc' }, { nothing: 'asc' }, ...nested.map((path) => nest(path, 'desc'))]),
        20,
      ),
      refresh: rarely(fc.constant(true), 40),
      disableIdentityMap: rarely(fc.constant(true), 20),
    }),
  });
}
