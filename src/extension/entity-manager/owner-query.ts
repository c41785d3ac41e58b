// The query of rows that come from SQL, without the columns of the cached tables that it populates.
import { type Bypass, bypassOrRethrow } from '../../base/bypass.ts';
import type { RowData } from '../../base/sql-types.ts';
import { isPlainObject } from '../../base/structural-key.ts';
import { namesProperty } from '../../mikro-orm/metadata.ts';
import type { PopulateHint } from '../../mikro-orm/populate-hints.ts';
import { countHit, type DriverRead, type SendRead } from './driver-read.ts';
import { type JoinSubstitute, JoinSubstitutes } from './join-substitutes.ts';
import { flattenJoins, type PopulateJoin, selectInHint, strategyOverridesHints } from './populate-joins.ts';
import { mergeRowsByKey } from './repeated-keys.ts';
import { reportBypass } from './report-bypass.ts';

/** A find option. It is given the select list once the driver has made its joins, and returns what is left of that. */
export const NARROW_SELECT = Symbol('finderCache.narrow');
export type NarrowSelect = (fields: readonly unknown[], builder: AliasResolver) => unknown[];

interface AliasResolver {
  getAliasForJoinPath(path: string, options: { matchPopulateJoins: boolean }): string | undefined;
}

/** The name that the driver gives a joined column, in whichever form it has written that. */
function columnAliasOf(field: unknown): string {
  const { sql = String(field), params, bindings } = typeof field === 'string' ? {} : (field as Record<string, never>);
  const last = ((params ?? bindings ?? []) as unknown[]).at(-1);
  return /as \?\?$/.test(sql) ? String(last) : (/\sas\s+["`]?([^"`]+)["`]?$/.exec(sql)?.[1] ?? '');
}

/** The owner's query, as the substitutes leave it. */
class OwnerQueryRewriter {
  readonly #found: JoinSubstitutes;
  /** For each join that stays, by its path, the columns that are still wanted of it. */
  readonly #kept = new Map<string, readonly string[]>();
  readonly #silent: PopulateHint[] = [];

  constructor(found: JoinSubstitutes) {
    this.#found = found;
  }

  /** MikroORM keeps its own hints for hydration. */
  hints(hints: readonly PopulateHint[], joins: readonly PopulateJoin[], above: string): PopulateHint[] {
    return hints.map((hint) => {
      const join = joins.find((candidate) => candidate.hint === hint);
      if (!join) return hint;
      const [fate, path] = [this.#found.fateOf(join), `${above}.${join.prop.name}`];
      if (fate === 'dropped') return selectInHint(join.prop);
      if (fate === 'pivot') return { field: `${join.prop.name}:ref`, strategy: 'joined' };
      const copy = hint.children ? { ...hint, children: this.hints(hint.children, join.children, path) } : { ...hint };
      if (fate) this.#kept.set(path, this.#found.byJoin.get(join)?.columns ?? []);
      if (fate === 'silent') this.#silent.push(copy);
      return copy;
    });
  }

  /** An entry for a join that has gone would bring it back. */
  filter(node: unknown, joins: readonly PopulateJoin[]): Record<string, unknown> | undefined {
    if (!isPlainObject(node)) return undefined;
    // Whether a filter is strict is a hidden property.
    const copy: Record<string, unknown> = Object.defineProperties({}, Object.getOwnPropertyDescriptors(node));
    for (const join of joins.filter(({ prop }) => namesProperty(node[prop.name]))) {
      const gone = this.#found.fateOf(join) === 'dropped' || this.#found.fateOf(join) === 'pivot';
      const left = gone ? undefined : this.filter(node[join.prop.name], join.children);
      if (left) copy[join.prop.name] = left;
      else delete copy[join.prop.name];
    }
    return Reflect.ownKeys(copy).some((name) => name !== '__strict') ? copy : undefined;
  }

  get narrow(): NarrowSelect | undefined {
    if (this.#kept.size === 0) return undefined;
    return (fields, builder) => {
      const aliases = [...this.#kept].map(([path, columns]) => {
        const prefix = `${builder.getAliasForJoinPath(`[populate]${path}`, { matchPopulateJoins: true })}__`;
        return (label: string) => label.startsWith(prefix) && !columns.includes(label.slice(prefix.length));
      });
      // Their joins are made, and with no columns to map they would be taken for empty.
      for (const hint of this.#silent) Object.assign(hint, { field: hint.field.split(':')[0], strategy: 'select-in' });
      return fields.filter((field) => !aliases.some((isSpared) => isSpared(columnAliasOf(field))));
    };
  }
}

const joinedBySql = (owners: readonly RowData[], { prop }: PopulateJoin) =>
  owners.flatMap((owner) => owner[prop.name] ?? []).filter((row) => typeof row === 'object') as RowData[];

async function fillJoins(
  owners: readonly RowData[],
  joins: readonly PopulateJoin[],
  found: JoinSubstitutes,
): Promise<void> {
  for (const join of joins) {
    const substitute = found.byJoin.get(join);
    await substitute?.fill(substitute.fate === 'keys' ? joinedBySql(owners, join) : owners);
    if (!substitute || substitute.fate === 'keys') await fillJoins(joinedBySql(owners, join), join.children, found);
  }
}

function reportKeptJoins(refused: ReadonlyMap<PopulateJoin, Bypass>): void {
  for (const [{ tables, keyOnly }, bypass] of refused) {
    // A join that only serves a filter reads no rows of its table.
    if (!keyOnly) for (const table of tables) reportBypass(table, bypass);
  }
}

function reportSubstitutes(
  read: DriverRead,
  substitutes: Iterable<[PopulateJoin, JoinSubstitute]>,
  unmatched: Bypass | undefined,
): void {
  for (const [join] of substitutes) {
    const joins = join.keyOnly && unmatched ? [] : flattenJoins([join]);
    for (const [table] of joins.filter(({ tables }) => tables.length > 0).map(({ tables }) => tables)) {
      if (unmatched) reportBypass(table, unmatched);
      else countHit(read, table);
    }
  }
}

/** If memory turns out to lack a row, the original query is sent too. */
export async function findOwnersInSql(read: DriverRead, joins: readonly PopulateJoin[], send: SendRead<RowData[]>) {
  const { host, meta, where, options } = read;
  const found = new JoinSubstitutes(read, joins);
  await found.decide();
  reportKeptJoins(found.refused);
  if (found.byJoin.size === 0) return send(where, options);

  const rewrite = new OwnerQueryRewriter(found);
  const populate = rewrite.hints(options.populate ?? [], joins, meta.name as string);
  const populateFilter = rewrite.filter(options.populateFilter, joins);
  const [first] = found.byJoin.keys();
  const strategy = options.strategy && strategyOverridesHints(host, first, options) ? undefined : options.strategy;
  const sent = await send(where, { ...options, populate, populateFilter, strategy, [NARROW_SELECT]: rewrite.narrow });
  const rows = mergeRowsByKey(read, sent);
  const unmatched = await fillJoins(rows, joins, found).then(() => undefined, bypassOrRethrow);
  reportSubstitutes(read, found.byJoin, unmatched);
  return unmatched ? send(where, options) : rows;
}
