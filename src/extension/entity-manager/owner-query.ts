// Sends a read whose own rows (the owners) come from SQL, and fills in the cached tables that it populates.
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

/** A find option for the hook on `buildFields`: a function that removes columns from the finished select list. */
export const NARROW_SELECT = Symbol('finderCache.narrow');
export type NarrowSelect = (fields: readonly unknown[], builder: AliasResolver) => unknown[];

interface AliasResolver {
  getAliasForJoinPath(path: string, options: { matchPopulateJoins: boolean }): string | undefined;
}

/** Extracts the alias of a selected column. The driver writes a field as text or as a raw fragment with parameters. */
function columnAliasOf(field: unknown): string {
  const { sql = String(field), params, bindings } = typeof field === 'string' ? {} : (field as Record<string, never>);
  const last = ((params ?? bindings ?? []) as unknown[]).at(-1);
  return /as \?\?$/.test(sql) ? String(last) : (/\sas\s+["`]?([^"`]+)["`]?$/.exec(sql)?.[1] ?? '');
}

/** Rewrites a read's options so that its statement omits whatever the join substitutes supply. */
class OwnerQueryRewriter {
  readonly #substitutes: JoinSubstitutes;
  /** The columns still to be selected from each join that stays, by the join's path. */
  readonly #kept = new Map<string, readonly string[]>();
  readonly #silent: PopulateHint[] = [];

  constructor(substitutes: JoinSubstitutes) {
    this.#substitutes = substitutes;
  }

  /** Returns the hints for the driver. The originals are left unchanged, as MikroORM hydrates by them. */
  hints(hints: readonly PopulateHint[], joins: readonly PopulateJoin[], above: string): PopulateHint[] {
    return hints.map((hint) => {
      const join = joins.find((candidate) => candidate.hint === hint);
      if (!join) return hint;
      const [fate, path] = [this.#substitutes.fateOf(join), `${above}.${join.prop.name}`];
      if (fate === 'dropped') return selectInHint(join.prop);
      if (fate === 'pivot') return { field: `${join.prop.name}:ref`, strategy: 'joined' };
      const copy = hint.children ? { ...hint, children: this.hints(hint.children, join.children, path) } : { ...hint };
      if (fate) this.#kept.set(path, this.#substitutes.byJoin.get(join)?.columns ?? []);
      if (fate === 'silent') this.#silent.push(copy);
      return copy;
    });
  }

  /** Returns `populateFilter` without the entries for removed joins, which would make MikroORM add them again. */
  filter(node: unknown, joins: readonly PopulateJoin[]): Record<string, unknown> | undefined {
    if (!isPlainObject(node)) return undefined;
    // Copied by descriptors, as MikroORM marks a strict filter with a non-enumerable property.
    const copy: Record<string, unknown> = Object.defineProperties({}, Object.getOwnPropertyDescriptors(node));
    for (const join of joins.filter(({ prop }) => namesProperty(node[prop.name]))) {
      const gone = this.#substitutes.fateOf(join) === 'dropped' || this.#substitutes.fateOf(join) === 'pivot';
      const left = gone ? undefined : this.filter(node[join.prop.name], join.children);
      if (left) copy[join.prop.name] = left;
      else delete copy[join.prop.name];
    }
    return Reflect.ownKeys(copy).some((name) => name !== '__strict') ? copy : undefined;
  }

  get narrow(): NarrowSelect | undefined {
    if (this.#kept.size === 0) return undefined;
    return (fields, builder) => {
      const omissions = [...this.#kept].map(([path, columns]) => {
        const prefix = `${builder.getAliasForJoinPath(`[populate]${path}`, { matchPopulateJoins: true })}__`;
        return (label: string) => label.startsWith(prefix) && !columns.includes(label.slice(prefix.length));
      });
      // The silent joins are in the query by now. Unmark them, or MikroORM would map their missing columns as no row.
      for (const hint of this.#silent) Object.assign(hint, { field: hint.field.split(':')[0], strategy: 'select-in' });
      return fields.filter((field) => !omissions.some((isOmitted) => isOmitted(columnAliasOf(field))));
    };
  }
}

const joinedBySql = (owners: readonly RowData[], { prop }: PopulateJoin) =>
  owners.flatMap((owner) => owner[prop.name] ?? []).filter((row) => typeof row === 'object') as RowData[];

async function fillJoins(
  owners: readonly RowData[],
  joins: readonly PopulateJoin[],
  substitutes: JoinSubstitutes,
): Promise<void> {
  for (const join of joins) {
    const substitute = substitutes.byJoin.get(join);
    await substitute?.fill(substitute.fate === 'keys' ? joinedBySql(owners, join) : owners);
    if (!substitute || substitute.fate === 'keys')
      await fillJoins(joinedBySql(owners, join), join.children, substitutes);
  }
}

function reportKeptJoins(refused: ReadonlyMap<PopulateJoin, Bypass>): void {
  for (const [{ tables, keyOnly }, bypass] of refused) {
    // A key-only join just serves a filter and returns no rows of its table, so it is not a bypass.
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

/** Sends the reduced query and fills in the joins. If memory then lacks a row, the original query is sent after all. */
export async function findOwnersInSql(read: DriverRead, joins: readonly PopulateJoin[], send: SendRead<RowData[]>) {
  const { host, meta, where, options } = read;
  const substitutes = new JoinSubstitutes(read, joins);
  await substitutes.decide();
  reportKeptJoins(substitutes.refused);
  if (substitutes.byJoin.size === 0) return send(where, options);

  const rewriter = new OwnerQueryRewriter(substitutes);
  const populate = rewriter.hints(options.populate ?? [], joins, meta.name as string);
  const populateFilter = rewriter.filter(options.populateFilter, joins);
  const [first] = substitutes.byJoin.keys();
  const strategy = options.strategy && strategyOverridesHints(host, first, options) ? undefined : options.strategy;
  const sent = await send(where, { ...options, populate, populateFilter, strategy, [NARROW_SELECT]: rewriter.narrow });
  const rows = mergeRowsByKey(read, sent);
  const unmatched = await fillJoins(rows, joins, substitutes).then(() => undefined, bypassOrRethrow);
  reportSubstitutes(read, substitutes.byJoin, unmatched);
  return unmatched ? send(where, options) : rows;
}
