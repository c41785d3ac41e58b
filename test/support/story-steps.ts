// What an application does with a row of a cached table. `row` gives a finder's row in one run, an entity in the other.
import { Collection, helper, LockMode, Reference, ref, rel, wrap } from '@mikro-orm/core';

const CACHED = ['Section', 'Tag', 'Desk', 'Award', 'Rate'];
const TO_ONE = { section: 'Section', pinned: 'Section', rate: 'Rate', desk: 'Desk', coverAward: 'Award' };
const TO_MANY = { tags: 'Tag', awards: 'Award', followers: 'Tag' };
const OF_ROWS = [
  ['Section', 'stories', 'Story'],
  ['Section', 'tags', 'Tag'],
  ['Section', 'children', 'Section'],
  ['Tag', 'stories', 'Story'],
  ['Tag', 'audiences', 'Story'],
];

async function toOne({ pick, row }) {
  const name = pick(Object.keys(TO_ONE));
  const target = await row(TO_ONE[name]);
  return { name, target, value: name === 'pinned' ? ref(target) : target };
}

async function toMany({ pick, row, story }) {
  const name = pick(Object.keys(TO_MANY));
  const owner = await story([name]);
  return { name, owner, items: owner[name], item: await row(TO_MANY[name]) };
}

/** An entity of the oracle's would share these with its copy, and change with it. */
const part = ({ shared }, value) => (shared ? value : ownCopy(value));

function ownCopy(value) {
  if (typeof value !== 'object' || value === null || value instanceof Date) return value;
  if (Array.isArray(value)) return value.map(ownCopy);
  const entries = Object.entries(value).map(([name, item]) => [name, ownCopy(item)]);
  return Object.assign(Object.create(Object.getPrototypeOf(value)), Object.fromEntries(entries));
}

export const STEPS = {
  async assignment(s) {
    const story = await s.story();
    const { name, value } = await toOne(s);
    story[name] = value;
  },
  async 'assignment of null'({ story, pick }) {
    (await story())[pick(Object.keys(TO_ONE))] = null;
  },
  async 'move out of a parent that removes orphans'({ story, own, row, pick }) {
    const moved = await story();
    if (!moved.section) return;
    const { stories } = await own('Section', ['stories'], moved.section.id);
    if (pick([true, false])) stories.removeAll();
    else stories.remove(moved);
    moved.section = await row('Section');
  },
  async 'assignment between cached tables'({ own, row, pick }) {
    const [owner, name] = pick([
      ['Tag', 'section'],
      ['Section', 'parent'],
    ]);
    (await own(owner))[name] = await row('Section');
  },
  async 'em.assign of a relation'(s) {
    const story = await s.story();
    const { name, target, value } = await toOne(s);
    const data = { [name]: s.pick([target, value]), tags: [await s.row('Tag')] };
    await story.tags.load();
    if (s.pick([true, false])) s.em.assign(story, data);
    else wrap(story).assign(data);
  },
  async 'em.assign through a relation'(s) {
    const story = await s.story();
    const { name, target, value } = await toOne(s);
    story[name] = value;
    const key = name === 'rate' ? { year: target.year, code: target.code } : { id: target.id };
    s.em.assign(story, { [name]: { ...key, name: s.word() } });
  },
  async 'em.assign to a row'({ em, row, pick, word }) {
    return em.assign(await row(pick(CACHED)), { name: word() }).name;
  },
  async 'wrap().assign to a row'({ em, row, pick, word, ambient }) {
    return wrap(await row(pick(CACHED))).assign({ name: word() }, ambient ? {} : { em }).name;
  },
  async 'em.create'(s) {
    const { name, target } = await toOne(s);
    const data = { [name]: target, tags: [await s.row('Tag')], awards: [await s.row('Award')] };
    s.keep(s.em.create(s.classes.Story, { id: s.newId(), name: s.word(), ...data }));
  },
  async 'em.create, then assignment'(s) {
    const story = s.keep(s.em.create(s.classes.Story, { id: s.newId(), name: s.word() }));
    const { name, value } = await toOne(s);
    story[name] = value;
    story.followers.add(await s.row('Tag'));
  },
  async 'em.create, nested'({ em, classes, row, newId, word, keep }) {
    const stories = [{ id: newId(), name: word(), pinned: await row('Section'), tags: [await row('Tag')] }];
    keep(em.create(classes.Section, { id: newId(), name: word(), parent: await row('Section'), stories }));
  },
  async 'new, then em.persist'(s) {
    const { name, value } = await toOne(s);
    const [tag, award] = [await s.row('Tag'), await s.row('Award')];
    const story = Object.assign(new s.classes.Story(), { id: s.newId(), name: s.word(), [name]: value });
    story.tags.add(tag);
    story.awards.add(award);
    s.em.persist(s.keep(story));
  },
  async 'a copy by spreading'({ em, classes, stored, newId, keep, shared }) {
    const { stories, tags, children, ...values } = await stored('Section');
    values.parent = values.parent?.id;
    const settings = part({ shared }, values.settings);
    const copy = keep(em.create(classes.Section, { ...values, settings, id: newId() }));
    if (copy.address) copy.address.city = 'Copied';
    if (copy.settings) copy.settings.copied = true;
  },
  async 'parts of a row, assigned'(s) {
    const [story, section] = [await s.story(), await s.stored('Section')];
    const name = s.pick(['address', 'branches', 'settings']);
    if (s.pick([true, false])) story[name] = part(s, section[name]);
    else s.em.assign(story, { [name]: part(s, section[name]) });
    const change = { address: { city: s.word() }, branches: { city: s.word() }, settings: { size: { h: 1 } } };
    if (s.pick([true, false])) s.em.assign(story, { [name]: change[name] }, { mergeObjectProperties: true });
    else if (s.chance(0.5)) await s.em.refresh(story);
  },
  async 'Collection.add'(s) {
    const { items, item } = await toMany(s);
    return items.add(s.pick([item, ref(item), [item], new Set([item])]));
  },
  async 'Collection.add, not loaded'({ story, row, pick }) {
    return (await story())[pick(['tags', 'followers'])].add(await row('Tag'));
  },
  async 'Collection.remove'(s) {
    const { items, item } = await toMany(s);
    return items.remove(item);
  },
  async 'Collection.set'(s) {
    const { items, item, name } = await toMany(s);
    items.set([item, await s.row(TO_MANY[name])]);
  },
  async 'Collection.contains'(s) {
    const { items, item } = await toMany(s);
    const found = [items.contains(item), items.contains(ref(item))];
    s.em.merge(item);
    return found;
  },
  async 'a collection between cached tables'({ own, row, pick }) {
    const [name, target] = pick([
      ['tags', 'Tag'],
      ['children', 'Section'],
    ]);
    return (await own('Section', [name]))[name][pick(['add', 'remove'])](await row(target));
  },
  async "a row's collection, changed"({ row, own, pick, ambient }) {
    const [owner, name, target] = pick(OF_ROWS);
    const [items, item] = [(await row(owner))[name], await (ambient && target !== 'Story' ? row : own)(target)];
    return items.add(item);
  },
  async "a row's collection, loaded"({ row, pick, ambient, keys }) {
    if (!ambient) return;
    const [owner, name] = pick(OF_ROWS);
    const items = (await row(owner))[name];
    const found = await items[pick(['loadItems', 'load', 'init', 'loadCount'])]();
    return typeof found === 'number' ? found : keys(found instanceof Collection ? found.getItems() : found);
  },
  async 'Ref.load'({ em, row, ambient, pick }) {
    if (!ambient) return;
    const target = ref(await row('Section'));
    const method = pick(['load', 'loadOrFail']);
    const loaded = await target[method]({ populate: ['parent'] });
    // With nothing left to load, that is the row still, and so not in the identity map.
    return em.merge(loaded).parent?.$.name;
  },
  async 'Ref.set'({ story, row, em, classes }) {
    const owner = await story();
    owner.pinned = new Reference(em.getReference(classes.Section, 1));
    owner.pinned.set(await row('Section'));
  },
  async 'ref() and rel() by class'({ story, row, classes }) {
    const data = { pinned: ref(classes.Section, await row('Section')), rate: rel(classes.Rate, await row('Rate')) };
    Object.assign(await story(), data);
  },
  async 'wrap().populate, init and populated'({ row, ambient, pick, keys }) {
    if (!ambient) return;
    const section = wrap(await row('Section'));
    const method = pick(['populate', 'init', 'populated']);
    if (method === 'populate') return keys((await section.populate(['tags'])).tags.getItems());
    return (await section[method]())?.name;
  },
  async 'em.persist'({ em, row, pick }) {
    const one = await row(pick(CACHED));
    em.persist(pick([one, [one], ref(one)]));
  },
  async 'em.remove'({ em, row, pick }) {
    const one = await row(pick(CACHED));
    em.remove(pick([one, [one], ref(one)]));
    if (pick([true, false])) em.persist(one);
  },
  async 'em.remove of an owner'({ em, story, row }) {
    const owner = await story(['awards']);
    owner.rate = await row('Rate');
    em.remove(owner);
  },
  async 'em.merge'({ em, row, pick, word, classes }) {
    const name = pick(CACHED);
    const one = await row(name);
    (pick([true, false]) ? em.merge(one) : em.merge(classes[name], one)).name = word();
  },
  async 'em.refresh'({ em, row, pick, word }) {
    const own = await em[pick(['refresh', 'refreshOrFail'])](await row(pick(CACHED)));
    own.name += word();
  },
  async 'em.upsert'({ em, row, pick, word, classes }) {
    const name = pick(['Section', 'Desk', 'Rate']);
    const one = await row(name);
    const ways = [
      () => em.upsert(one),
      () => em.upsert(classes[name], one),
      async () => (await em.upsertMany([one]))[0],
    ];
    (await pick(ways)()).name += word();
  },
  async 'em.insert'(s) {
    const [section, rate] = [await s.stored('Section'), await s.stored('Rate')];
    const data = { id: s.newId(), name: s.word(), pinned: section, rate, settings: part(s, section.settings) };
    if (s.pick([true, false])) await s.em.insert(s.classes.Story, data);
    else await s.em.insertMany(s.classes.Story, [data]);
  },
  async 'em.insert of a row that exists'({ em, row, chance }) {
    if (chance(0.2)) await em.insert(await row('Desk'));
  },
  async 'em.clone'({ em, stored, newId }) {
    // It inserts, and then cannot find a row whose key is not generated.
    await em.clone?.(await stored('Section'), { id: newId() }).catch((error) => error.name);
  },
  async 'conditions and native updates'(s) {
    const [section, tag] = [await s.stored('Section'), await s.stored('Tag')];
    await s.em.nativeUpdate(s.classes.Story, { id: 99 }, { section, settings: part(s, section.settings) });
    return s.em.count(s.classes.Story, { $or: [{ section }, { tags: tag }, { pinned: ref(section) }] });
  },
  async 'em.populate of a row'({ em, row, pick, keys }) {
    const [owner, name] = pick(OF_ROWS);
    const [own] = await em.populate([await row(owner)], [name]);
    return keys(own[name].getItems());
  },
  async 'em.populate of an owner'({ em, story, row, pick }) {
    const owner = await story();
    owner.pinned = ref(await row('Section'));
    await em.populate(owner, [pick(['pinned', 'pinned.parent', 'pinned.tags', 'tags.section', 'section.stories'])]);
  },
  async 'em.lock'({ em, row, pick }) {
    const tag = await row('Tag');
    await em.lock(tag, LockMode.OPTIMISTIC, helper(tag).__em ? tag.version : em.merge(tag).version);
    if (pick([true, false]))
      await em.transactional(async (tx) => tx.lock(await row('Desk', tx), LockMode.PESSIMISTIC_WRITE));
  },
  async 'em.transactional'(s) {
    await s.em.transactional(async (tx) => {
      const story = await s.own('Story', [], undefined, tx);
      story.section = await s.row('Section', tx);
      story.tags.add(await s.row('Tag', tx));
    });
  },
  async 'an edit of what was loaded'({ own, pick, word }) {
    (await own(pick(CACHED))).name = word();
  },
  async 'a partial read'({ em, classes, pick, below }) {
    await em.findOne(classes[pick(['Section', 'Desk', 'Award'])], 1 + below(3), { fields: ['id'] });
  },
  async 'a collection, loaded'({ own, pick }) {
    const [owner, name] = pick(OF_ROWS);
    await own(owner, [name]);
  },
};
