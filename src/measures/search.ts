import type { EntityManager } from '@mikro-orm/core';
import { nextTurn } from '../base/clock.ts';
import { FinderCacheError } from '../base/errors.ts';
import type { SqlFragment } from '../base/sql-fragment.ts';
import type { RowData } from '../base/sql-types.ts';
import type { EntityInstance } from '../mikro-orm/entity.ts';
import { copyCondition } from '../mikro-orm/raw-fragments.ts';
import { StatementRunner, type StatementRunnerOptions } from '../mikro-orm/statement-runner.ts';
import { findCandidateOwners, ownerKeysNamedBy } from './candidates.ts';
import { prepareCondition } from './comparison.ts';
import type { Measure } from './measure.ts';
import { pageSql, parsePage } from './order-and-page.ts';
import type { OwnerId, OwnerKey } from './owner-keys.ts';
import { countOwners, type OwnerQuery, type SelectedOwners, selectOwners } from './owner-query.ts';
import { restrictToKeys, SearchCriteria } from './search-criteria.ts';
import type { MeasureSource } from './source.ts';
import type { MeasureValues } from './values.ts';

export interface SearchOptions extends StatementRunnerOptions {
  readonly orderBy?: unknown;
  readonly limit?: unknown;
  readonly offset?: unknown;
  readonly [other: string]: unknown;
}

/** These options of `em.find` change which rows are found, and the statement that selects the keys ignores them. */
const UNSUPPORTED_OPTIONS = ['first', 'last', 'before', 'after', 'groupBy', 'having', 'unionWhere', 'collation'];
/** For up to this many candidates, computing all measures in the first statement costs less than sending a second. */
const FEW_OWNERS = 50;

const flattenKeyPart = (part: unknown) => (Array.isArray(part) ? part.flat(Infinity) : part);

/**
 * One call of `find`, `count` or `findAndCount`. If it names a measure, a statement of ours selects the owners' keys,
 * and MikroORM then loads those entities. The constructor checks the arguments, before any SQL is sent.
 */
export class MeasureSearch {
  readonly #source: MeasureSource;
  readonly #allMeasures: readonly Measure[];
  readonly #runner: StatementRunner;
  readonly #criteria: SearchCriteria;
  readonly #where: unknown;
  readonly #options: SearchOptions;
  readonly #page: SqlFragment;
  #ownerQuery: OwnerQuery | undefined = undefined;

  constructor(source: MeasureSource, em: EntityManager, given: unknown, options: SearchOptions) {
    const where = prepareCondition(em, given);
    this.#source = source;
    this.#allMeasures = [...source.measures.values()];
    this.#runner = new StatementRunner(em, options);
    this.#criteria = new SearchCriteria(source, where, options.orderBy);
    this.#where = where;
    this.#options = options;
    this.#page = pageSql(parsePage(options, source.owners.meta.className));
    const unsupported = UNSUPPORTED_OPTIONS.find(
      (name) => options[name] !== undefined && this.#criteria.measures.size > 0,
    );
    if (unsupported) {
      const message = `Option '${unsupported}' cannot be used with a measure in the condition or the order. Leave it out; page with 'limit' and 'offset'.`;
      throw new FinderCacheError('UNSUPPORTED', message, { entity: source.owners.meta.className, value: unsupported });
    }
  }

  /** Gives the entities that are found, and all the values of each. */
  async find(): Promise<[entities: EntityInstance[], values: RowData[]]> {
    const { owners } = this.#source;
    const { plainWhere, measures, measuresInWhere } = this.#criteria;
    await this.#flush();
    // If the condition lists the owners' keys, their values can be read while MikroORM loads the entities.
    const settled = measuresInWhere.size === 0 && !this.#page.text && !this.#runner.transaction;
    const named = settled ? ownerKeysNamedBy(owners, plainWhere) : undefined;
    return measures.size > 0 ? this.#findByMeasures(named !== undefined) : this.#findByProperties(named ?? []);
  }

  async count(): Promise<number> {
    if (this.#criteria.measuresInWhere.size > 0)
      return this.#flush().then(async () => countOwners(await this.#prepareOwnerQuery()));
    const { orderBy: _order, limit: _limit, offset: _offset, ...options } = this.#options;
    return this.#runner.em.count(this.#source.owners.meta.class, copyCondition(this.#where) as never, options as never);
  }

  /** A search that names no measure. The values of `named` are read during `em.find`, and any others after it. */
  async #findByProperties(named: readonly OwnerKey[]): Promise<[EntityInstance[], RowData[]]> {
    const [early, entities] = await Promise.all([
      this.#readValues(named, this.#allMeasures),
      named.length > 0
        ? this.#loadMeanwhile(this.#where, this.#options)
        : this.#loadEntities(this.#where, this.#options),
    ]);
    const keys = entities.map((entity) => this.#source.owners.keyOf(entity));
    const late = await this.#readValues(
      keys.filter(({ id }) => !early.has(id)),
      this.#allMeasures,
    );
    return [entities, keys.map(({ id }) => ((early.get(id) ?? late.get(id)) as MeasureValues).read())];
  }

  /** Finds by measures. With `isSettled`, they affect only the order, so the entities are loaded at the same time. */
  async #findByMeasures(isSettled: boolean): Promise<[EntityInstance[], RowData[]]> {
    const { owners } = this.#source;
    const { plainWhere, plainOrder, measures } = this.#criteria;
    const query = await this.#prepareOwnerQuery();
    const few = (query.candidates.listed?.length ?? Infinity) <= FEW_OWNERS;
    const first = this.#allMeasures.filter((measure) => few || measures.has(measure));
    const options = { ...this.#options, orderBy: plainOrder, limit: undefined, offset: undefined };
    const [selected, early] = await Promise.all([
      selectOwners(query, first, this.#page),
      isSettled && this.#loadMeanwhile(plainWhere, options),
    ]);
    const loaded = new Map(
      (early || (await this.#loadSelected(selected, options))).map((entity) => [owners.keyOf(entity).id, entity]),
    );
    // An owner that has been deleted between the two statements, or no longer meets the condition, is left out.
    const entities = [...selected.keys()].map((id) => loaded.get(id)).filter((entity) => entity !== undefined);
    const keys = entities.map((entity) => owners.keyOf(entity));
    const rest = await this.#readValues(
      keys,
      this.#allMeasures.filter((measure) => !first.includes(measure)),
    );
    const inOrder = Object.fromEntries(this.#allMeasures.map(({ name }) => [name, null]));
    return [
      entities,
      keys.map(({ id }) => ({ ...inOrder, ...rest.get(id)?.read(), ...selected.get(id)?.values.read() })),
    ];
  }

  #flush(): Promise<void> {
    return this.#runner.flush([this.#source.owners.meta, ...this.#source.entities]);
  }

  async #prepareOwnerQuery(): Promise<OwnerQuery> {
    const [source, runner, criteria] = [this.#source, this.#runner, this.#criteria];
    this.#ownerQuery ??= {
      source,
      runner,
      criteria,
      candidates: await findCandidateOwners(runner, source.owners, criteria.plainWhere),
    };
    return this.#ownerQuery;
  }

  async #readValues(keys: readonly OwnerKey[], measures: readonly Measure[]): Promise<Map<OwnerId, MeasureValues>> {
    const found = await this.#source.read(this.#runner, keys, measures);
    return new Map(keys.map(({ id }, i) => [id, found[i]]));
  }

  #loadEntities(where: unknown, options: SearchOptions): Promise<EntityInstance[]> {
    const own = options.orderBy ? { ...options, orderBy: copyCondition(options.orderBy) } : { ...options };
    return this.#runner.em.find(this.#source.owners.meta.class, copyCondition(where) as never, own as never) as never;
  }

  /** Waits one turn of the event loop, so that the measures' statement, which takes longer, is sent first. */
  #loadMeanwhile(where: unknown, options: SearchOptions): Promise<EntityInstance[]> {
    return nextTurn().then(() => this.#loadEntities(where, options));
  }

  async #loadSelected(selected: SelectedOwners, options: SearchOptions): Promise<EntityInstance[]> {
    const { meta, keyTypes, keysPerStatement: size } = this.#source.owners;
    const names = meta.primaryKeys;
    const keys = [...selected.values()].map(({ primary }) => primary);
    const conditionFor = (key: unknown) =>
      Object.fromEntries(
        names.map((name, i) => [name, flattenKeyPart(names.length > 1 ? (key as unknown[])[i] : key)]),
      );
    const slices: EntityInstance[][] = [];
    for (let from = 0; from < keys.length; from += size) {
      const slice = keys.slice(from, from + size);
      const among = keyTypes.length > 1 ? { $or: slice.map(conditionFor) } : { [names[0]]: { $in: slice } };
      slices.push(await this.#loadEntities(restrictToKeys(this.#criteria.plainWhere, among), options));
    }
    return slices.flat();
  }
}
