// From a statement's changes, level by level, to what they add to each owner. ARCHITECTURE.md has the reasoning.
import { qualified } from '../postgres/text.ts';
import { keyOf, keyTypes, spread } from './ledger.ts';
import { lockId } from './locks.ts';
import { anyChange, linksOf, refuseNaN, rowsFrom, sums, valueNames } from './measure.ts';
import type { Names } from './names.ts';
import { type Chain, columnSlots, type Level, ledgerSlots, type Plan, slotsOf } from './plan.ts';
import { packed, take, unpacked } from './queue.ts';
import { aliased, columnsAt, equal, filled, lines, list, numbered, routine, typed, typeOf } from './text.ts';

/** Up to this many keys are looked up one by one. The planner takes any list of them for a hundred. */
const FEW = 32;

/** Nothing was below a key that had no lock, so a plain insert need not look. */
const IS_FRESH = `fc_new and strpos(fc_links, '"n":-') = 0`;

export const queueOf = (chain: number, level: number) => `c${chain}l${level}`;

export const numerics = (slots: readonly number[]) => valueNames(slots).map((name) => `${name} numeric`);

/** Where a middle level meets the one below it. */
class Joint {
  readonly #plan: Plan;
  readonly #names: Names;
  readonly #chain: Chain;
  readonly #place: readonly [chain: number, level: number];
  readonly #level: Level;
  readonly #below: Level;

  constructor(plan: Plan, names: Names, chain: number, at: number) {
    this.#plan = plan;
    this.#names = names;
    this.#chain = plan.chains[chain];
    this.#place = [chain, at];
    [this.#level, this.#below] = this.#chain.levels.slice(at);
  }

  /** Gives each present key its lock. */
  fill(): string {
    const types = this.#types();
    const keysOf = ({ table }: Level, columns: readonly string[]) => {
      const key = columnsAt('t', columns);
      const id = this.#lockId(key.map((column, i) => `${column}::${types[i]}`));
      return `select ${id} from ${qualified(table)} t where ${filled(key)}`;
    };
    const keys = `${keysOf(this.#level, this.#level.down)} union ${keysOf(this.#below, this.#below.up)}`;
    return `insert into ${this.#names.of('locks')} (id) ${keys} on conflict do nothing;`;
  }

  /**
   * `fc_rows` comes as the changes below each key, and leaves as those for the level's `up`.
   * A write to the side on which the key is unique takes it alone, as it may be the one to release it.
   */
  step(): string {
    const { down, refers } = this.#level;
    const key = (stem: string) => this.#lockId(numbered(stem, down));
    const ids = `select ${key('c.d')} from ${this.#links()} union select ${key('s.u')} from ${this.#changes()} order by 1`;
    const work = (fence: string) => `fc_up := ${packed(this.#passedUp(fence))};
    if fc_alone then ${this.#release(fence)} end if;`;
    return `fc_moved := fc_links <> '';
fc_links := ${take(this.#names, queueOf(...this.#place))};
if fc_links <> '' or fc_rows <> '' then
  fc_ids := array(${ids});
  fc_alone := fc_links <> ''${refers ? ` or ${this.#isBelowLast ? 'true' : 'fc_moved'}` : ''};
  fc_new := case when fc_alone then ${this.#names.of('claim')}(fc_ids) else ${this.#names.of('pass')}(fc_ids) end;
  fc_new := ${refers ? 'false' : IS_FRESH};
  if fc_alone and fc_rows = '' and fc_new then
    fc_up := '';
  elsif cardinality(fc_ids) <= ${FEW} then
    ${work(' offset 0')}
  else
    ${work('')}
  end if;
  fc_rows := fc_up;
end if;`;
  }

  get #isBelowLast(): boolean {
    return this.#below.down.length === 0;
  }

  #lockId(key: readonly string[]): string {
    return lockId(key, this.#place[0] * 100 + this.#place[1] + 1);
  }

  /** Those of the side on which the key is unique. */
  #types(at = this.#place[1]): string[] {
    if (at < 0) return keyTypes(this.#plan);
    const [level, below] = this.#chain.levels.slice(at);
    const [table, columns] = level.refers ? [below.table, below.up] : [level.table, level.down];
    return columns.map((column) => typeOf(table, column));
  }

  #links(): string {
    const columns = list(typed('u', this.#types(this.#place[1] - 1)), typed('d', this.#types()), 'n numeric');
    return unpacked('fc_links', 'c', columns);
  }

  #changes(): string {
    return unpacked('fc_rows', 's', list(typed('u', this.#types()), numerics(slotsOf(this.#chain))));
  }

  /** The links that have come or gone, with `n` for how many. */
  #netLinks(): string {
    const level = this.#level;
    const pair = (alias: string) => [...numbered(`${alias}u`, level.up), ...numbered(`${alias}d`, level.down)];
    const net = `select ${list(pair(''))}, sum(n) as n from ${this.#links()}
      where ${filled(numbered('u', level.up))} group by ${list(pair(''))} having sum(n) <> 0`;
    if (!level.repeats) return net;
    const copies = `select count(*) as n from (${linksOf(level, { distinct: false })}) e where ${equal(pair('e.'), pair('c.'))}`;
    return `select ${list(pair('c.'))}, sign(t.n::numeric) - sign(t.n - c.n) as n from (${net}) c, lateral (${copies}) t`;
  }

  /** Each of `fc_net`, with the change below it. A join might compare each row of one list with each of the other. */
  #linksWithChanges(): string {
    const [up, down] = [numbered('u', this.#level.up), numbered('d', this.#level.down)];
    const values = valueNames(slotsOf(this.#chain));
    const totals = values.map((value) => `sum(${value}) over w as ${value}`);
    const noValues = values.map((value) => `null::numeric as ${value}`);
    const noLink = [...up.map(() => 'null'), ...numbered('u', down), 'null'];
    return `select ${list(up, 'n', totals)} from (
        select ${list(up, down, 'n', noValues)} from fc_net union all select ${list(noLink, values)} from ${this.#changes()}
      ) t window w as (partition by ${list(down)})`;
  }

  /** The present links times the change below, and the change of links times what was below before. */
  #passedUp(fence: string): string {
    const level = this.#level;
    const slots = slotsOf(this.#chain);
    const up = (alias: string) => numbered(`${alias}u`, level.up);
    const down = (stem: string) => numbered(stem, level.down);
    const times = (alias: string) => valueNames(slots, alias).map((value) => `c.n * ${value}`);
    const below = rowsFrom(this.#chain, this.#place[1] + 1);
    return `with fc_net as (${this.#netLinks()})
    select ${list(up(''), sums(slots))} from (
      select ${list(up('e.'), valueNames(slots, 's.'))} from ${this.#changes()},
        lateral (select * from (${linksOf(level)}) e where ${equal(down('e.d'), down('s.u'))}${fence}) e
      union all select ${list(up('c.'), times('r.'))} from fc_net c,
        lateral (select * from (${below}) r where ${equal(down('r.u'), down('c.d'))}${fence}) r where not fc_new
      union all select ${list(up('c.'), times('-c.'))} from (${this.#linksWithChanges()}) c where fc_links <> '' and not fc_new
    ) t where ${filled(up(''))} group by ${list(up(''))} having ${anyChange(slots)}`;
  }

  /** A key that neither side has any more needs no lock. */
  #release(fence: string): string {
    const { down, refers } = this.#level;
    const key = numbered('g.d', down);
    const lacks = ({ table }: Level, columns: readonly string[]) =>
      `not exists (select from ${qualified(table)} t where ${equal(columnsAt('t', columns), key)}${fence})`;
    const [above, below] = [lacks(this.#level, down), lacks(this.#below, this.#below.up)];
    const [unique, many] = refers ? [below, above] : [above, below];
    const keys = lines(
      `select ${list(numbered('d', down))} from ${this.#links()} where n < 0`,
      refers && `union select ${list(aliased(numbered('u', down), 'd'))} from ${this.#changes()}`,
    );
    const gone = `select ${this.#lockId(key)} from (select * from (${keys}) g where ${unique} offset 0) g where ${many}`;
    return `delete from ${this.#names.of('locks')} where id = any(array(${gone}));`;
  }
}

const jointsOf = (plan: Plan, names: Names, chain: number) =>
  plan.chains[chain].levels.slice(1).map((_, at) => new Joint(plan, names, chain, at));

export const fillJoints = (plan: Plan, names: Names) =>
  plan.chains.flatMap((_, chain) => jointsOf(plan, names, chain).map((joint) => joint.fill()));

/** Writes the ledger, and returns the changes that are left for the columns. */
export function climbFunction(plan: Plan, names: Names): string {
  const chains = plan.chains.map((chain, i) =>
    lines(
      `fc_rows := ${take(names, queueOf(i, chain.levels.length - 1))};`,
      jointsOf(plan, names, i)
        .reverse()
        .map((joint) => joint.step()),
      'fc_all := fc_all || fc_rows;',
    ),
  );
  const [columns, ledger] = [columnSlots(plan), ledgerSlots(plan)];
  const key = numbered('d.u', keyOf(plan));
  const changes = (slots: readonly number[]) =>
    unpacked('fc_all', 'd', list(typed('u', keyTypes(plan)), numerics(slots)));
  const forColumns = `select d.* from ${changes(columns)} where ${valueNames(columns).join(' <> 0 or ')} <> 0`;
  const body = lines(
    chains,
    `if fc_all = '' then return ''; end if;`,
    // JSON has such a number in quotes.
    plan.slots.some(({ decimal }) => decimal) && refuseNaN(`fc_all ~ '"v[0-9]+":"'`),
    ledger.length === 0
      ? 'return fc_all;'
      : [
          `insert into ${names.ledger} select ${list(key)}, x.name, x.amount from ${changes(ledger)}, ${spread(plan, ledger)} where x.amount <> 0;`,
          `return ${columns.length > 0 ? packed(forColumns) : `''`};`,
        ],
  );
  const texts = `fc_all text := ''; fc_links text := ''; fc_rows text; fc_up text`;
  const declarations = `${texts}; fc_ids int8[]; fc_moved boolean; fc_alone boolean; fc_new boolean`;
  return routine(`${names.of('climb')}()`, 'text', declarations, body);
}
