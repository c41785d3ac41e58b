// Random reads of a model's entities, as plain data.
import * as fc from 'fast-check';
import { PATTERNS } from './gauges.ts';
import { MAJOR, VERSION } from './version.ts';

export const weighted = (...pairs) =>
  fc.oneof(...pairs.filter(([weight]) => weight > 0).map(([weight, arbitrary]) => ({ weight, arbitrary })));
const rarely = (arbitrary, odds = 6) => weighted([odds, fc.constant(undefined)], [1, arbitrary]);
const oneOf = (list) => (list.length > 0 ? fc.constantFrom(...list) : fc.constant(undefined));
const some = (item, maxLength) => fc.uniqueArray(item, { minLength: 1, maxLength });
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

/** What only the database can evaluate, beyond the operators that every property is tried with. */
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

function conditions(name, model, depth) {
  const paths = Object.keys(model.values[name]).filter(Boolean);
  const own = oneOf(paths).chain((path) => comparisons(path, model.values[name][path]));
  const leaf = weighted([15, own], [ASKED[name] ? 1 : 0, oneOf(ASKED[name] ?? [])]);
  if (depth === 0) return leaf;
  const relations = Object.entries(model.relations[name] ?? {});
  const related = oneOf(relations).chain(([relation, target]) => {
    const inner = conditions([target].flat()[0], model, depth - 1);
    const quantified = fc.tuple(oneOf(['$some', '$none', '$every']), weighted([8, inner], [1, oneOf([{}, 2])]));
    const keys = oneOf([2, { $in: [1, 3] }, null]);
    const ofCollection = weighted([5, quantified.map(([by, node]) => ({ [by]: node }))], [3, inner], [1, keys]);
    return (Array.isArray(target) ? ofCollection : inner).map((node) => ({ [relation]: node }));
  });
  const below = fc.constant(0).chain(() => conditions(name, model, depth - 1));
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
function columnsOf(name, model) {
  const own = (entity) => Object.keys(model.values[entity]).filter((path) => !UNSORTABLE.includes(path));
  const references = Object.entries(model.relations[name] ?? {}).filter(([, target]) => !Array.isArray(target));
  const theirs = ([relation, target]) =>
    own(target)
      .slice(0, 2)
      .map((path) => `${relation}.${path}`);
  return { own: own(name), related: references.flatMap(theirs) };
}

function populateWheres(name, model) {
  const relations = Object.entries(model.relations[name] ?? {});
  const drawn = oneOf(relations).chain(([relation, target]) =>
    conditions([target].flat()[0], model, 1).map((node) => ({ [relation]: node })),
  );
  return weighted(
    [3, oneOf(['infer', 'all'])],
    [1, fc.constant({ nothing: 1 })],
    [relations.length > 0 ? 8 : 0, drawn],
  );
}

/** MikroORM makes up an inverse side for a many-to-many that has none. */
const isRelation = ({ kind, name }) => !['scalar', 'embedded'].includes(kind) && !name.endsWith('__inverse');

/** Each path of up to `depth` relations, with the entity that it ends at. Many return to their start. */
function walksFrom(meta, depth) {
  if (depth === 0) return [];
  return meta.props
    .filter(isRelation)
    .flatMap(({ name, targetMeta }) => [
      [name, targetMeta],
      ...walksFrom(targetMeta, depth - 1).map(([path, end]) => [`${name}.${path}`, end]),
    ]);
}

/** A path that leads through relations, or through none, to one of the names that `endings` gives for an entity. */
function pathsFrom(meta, endings) {
  const byLength = [[], [], []];
  for (const [walk, end] of [['', meta], ...walksFrom(meta, 2)]) {
    const prefix = walk && `${walk}.`;
    byLength[prefix.split('.').length - 1].push(...endings(end).map((name) => prefix + name));
  }
  return weighted(...byLength.map((paths, length) => [paths.length > 0 ? 3 - length : 0, oneOf(paths)]));
}

/** The options `fields` and `exclude`. */
function partialLoads(meta) {
  const names = (props) =>
    props
      .filter(({ name }) => !name.endsWith('__inverse'))
      .flatMap(({ name, embedded, object }) => (embedded ? (object ? [] : embedded.join('.')) : name));
  const fields = some(
    pathsFrom(meta, ({ props }) => ['*', '*', ...names(props)]),
    3,
  );
  const exclude = some(
    pathsFrom(meta, ({ props }) => names(props.filter(({ primary }) => !primary))),
    2,
  );
  return weighted([10, fc.constant({})], [3, fc.record({ fields })], [1, fc.record({ exclude })]);
}

function populates(meta, listed = []) {
  const hints = ({ props }) => [
    ...props.filter(isRelation).flatMap(({ name }) => [name, name, `${name}:ref`]),
    ...props.filter(({ lazy }) => lazy).map(({ name }) => name),
  ];
  if (hints(meta).length === 0) return fc.constant(undefined);
  const path = weighted([listed.length > 0 ? 2 : 0, oneOf(listed)], [1, pathsFrom(meta, hints)]);
  return weighted(
    [8, fc.constant(undefined)],
    [16, some(path, 3)],
    [2, fc.constant(['*'])],
    [1, fc.constant(['$infer'])],
  );
}

/** `model` has the `values` to look for, the `relations` that conditions go through, and likely populate `paths`. */
export function reads(meta, model, schemas) {
  const name = meta.className;
  const primaryKeys = model.tiebreaks?.[name] ?? meta.primaryKeys;
  const [partly, populate] = [partialLoads(meta), populates(meta, model.paths[name])];
  const direction = oneOf(['asc', 'desc', 'ASC', -1, 'asc nulls first', 'DESC NULLS LAST']);
  const { own, related } = columnsOf(name, model);
  const collections = Object.entries(model.relations[name] ?? {}).filter(([, target]) => Array.isArray(target));
  const nested = collections.map(([relation]) => `${relation}.name`);
  const byKey = comparisons('', model.values[name][''] ?? model.values[name][primaryKeys[0]]);
  const order = fc.tuple(oneOf([...own, ...own, ...related]), direction);
  return fc.record({
    name: fc.constant(name),
    primaryKeys: fc.constant(primaryKeys),
    method: oneOf(METHODS),
    where: weighted([3, fc.constant({})], [meta.virtual ? 0 : 2, byKey], [14, conditions(name, model, 2)]),
    order: rarely(fc.uniqueArray(order, { minLength: 1, maxLength: 2, selector: ([path]) => path }), 1),
    total: fc.boolean(),
    backwards: fc.boolean(),
    groupBy: some(oneOf(own.filter((path) => !path.includes('.'))), 2),
    schema: schemas ? rarely(fc.constant('acme'), name === 'Label' ? 1 : 30) : fc.constant(undefined),
    raw: rarely(fc.constant(true), 40),
    /** How the same EntityManager has loaded the table before. */
    earlier: rarely(fc.record({ partly, populate })).map(
      (drawn) => drawn && { ...drawn.partly, populate: drawn.populate },
    ),
    partly,
    options: fc.record({
      limit: rarely(fc.integer({ min: 1, max: 5 }), 3),
      offset: rarely(fc.integer({ min: 0, max: 3 })),
      populate,
      strategy: oneOf([undefined, 'joined', 'select-in', 'balanced']),
      filters: rarely(
        oneOf([false, { live: false }, { live: false, shown: true }, ['sure'], { tenant: { tenant: 1 } }]),
        1,
      ),
      populateWhere: rarely(populateWheres(name, model)),
      populateOrderBy: rarely(
        oneOf([{ [primaryKeys[0]]: 'desc' }, { nothing: 'asc' }, ...nested.map((path) => nest(path, 'desc'))]),
        20,
      ),
      refresh: rarely(fc.constant(true), 40),
      disableIdentityMap: rarely(fc.constant(true), 20),
    }),
  });
}
