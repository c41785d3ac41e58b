// One definition in one ORM, and in one of its schemas.
import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import { FinderCacheError, messageOf, show } from '../base/errors.ts';
import { joined, type Sql } from '../base/sql-text.ts';
import { NOT_READY } from '../database/counters/migration.ts';
import { Names, PREFIX } from '../database/counters/names.ts';
import type { Plan } from '../database/counters/plan.ts';
import { toSql } from '../database/counters/text.ts';
import { identifier, literal, qualified } from '../database/postgres/text.ts';
import { keyFrom, Owners } from '../measures/owners.ts';
import { Values } from '../measures/values.ts';
import { dialectOf } from '../mikro-orm/sql-client.ts';
import { type Counter, countersOf } from './counter.ts';
import { type CounterDefinition, USE_AGGREGATES } from './definition.ts';
import { Planner } from './planner.ts';

/** Making a plan again takes some milliseconds. */
const MAX_SCHEMAS = 1000;

/** A definition in one ORM. It is checked when it is made, before any SQL. */
export class Tally {
  readonly owners: Owners | undefined;
  readonly counters: readonly Counter[];
  /** Those that are stored. */
  readonly slots: readonly Counter[];
  readonly #planner: Planner;
  readonly #sites = new LRUCache<string, Promise<Site>>({ maxSize: MAX_SCHEMAS, sizeCalculation: () => 1 });

  constructor(em: EntityManager, owner: EntityMetadata | undefined, definitions: readonly CounterDefinition[]) {
    const { syntax } = dialectOf(em.getPlatform());
    if (syntax !== 'postgres') {
      const message = `Counters need PostgreSQL, and this database is ${syntax}. ${USE_AGGREGATES}.`;
      throw new FinderCacheError('UNSUPPORTED', message, { entity: owner?.className, value: syntax });
    }
    this.owners = owner && new Owners(owner, em.getPlatform());
    this.counters = countersOf(em, owner, definitions);
    this.#planner = new Planner(em, owner, this.counters);
    this.slots = this.#planner.slots;
  }

  siteIn(em: EntityManager, schema: string | undefined): Promise<Site> {
    const site =
      this.#sites.get(schema ?? '') ?? this.#planner.planFor(em, schema).then((plan) => new Site(this, plan));
    this.#sites.set(schema ?? '', site);
    return site;
  }

  /** Each table whose writes can change a column, with the owner's. */
  countedTables(): [table: string, owner: string][] {
    const terms = this.counters.flatMap(({ column, terms: own }) => (column ? own : []));
    const hops = terms.flatMap(({ route, end }) => [...route.hops, ...end.hops]);
    return hops.map(({ meta }) => [meta.root.tableName, (this.owners as Owners).meta.root.tableName]);
  }

  /** All of them for none. */
  named(names: unknown): readonly Counter[] {
    if (names === undefined || names === null) return this.counters;
    return [names].flat().map((name) => {
      const counter = this.counters.find((one) => one.name === name);
      if (counter) return counter;
      const message = `There is no counter ${show(name)}. Use one of: ${this.counters.map((one) => one.name).join(', ')}.`;
      throw new FinderCacheError('UNKNOWN_PROPERTY', message, { entity: this.owners?.meta.className, value: name });
    });
  }
}

/** A definition's triggers and tables in one schema, as statements speak of them. The owner's alias is `o`. */
export class Site {
  readonly tally: Tally;
  readonly plan: Plan;
  readonly names: Names;
  /** A test that fails the statement unless the triggers are in place. */
  readonly ready: string;
  /** Empty where there is no owner, as is the key. */
  readonly table: string;
  readonly key: readonly string[];

  constructor(tally: Tally, plan: Plan) {
    this.tally = tally;
    this.plan = plan;
    this.names = new Names(plan);
    this.ready = `${this.names.of('ready')}('${plan.signature}')`;
    this.table = plan.owner ? `${qualified(plan.owner.table)} o` : '';
    this.key = plan.owner?.key.map((name) => `o.${identifier(name)}`) ?? [];
  }

  /** A `from` item that has one row, or fails. Named first, it is what PostgreSQL misses first. */
  get gate(): string {
    return `(select where ${this.ready}) fc_gate`;
  }

  stored({ name, column }: Counter): string {
    if (column) return `o.${identifier(column.prop.fieldNames[0])}`;
    return `${this.names.of('total')}(${[literal(name), ...this.key].join(', ')})`;
  }

  /** The key as text, `t0...`, which later statements give back as it is, and for `ownerOf`, `p0...`. */
  selectKey(key: readonly string[]): Sql[] {
    const { quantities = [] } = this.tally.owners ?? {};
    return key.map((column, i) =>
      joined([toSql(`${column}::text as t${i},`), quantities[i].selected(toSql(column)), toSql(`as p${i}`)], ' '),
    );
  }

  /** The key as MikroORM takes it. */
  ownerOf(row: Record<string, unknown>): unknown {
    const { owners } = this.tally;
    return owners && keyFrom(owners.meta, owners.quantities.map((one, i) => one.read(row[`p${i}`])).values());
  }

  literalsOf(row: Record<string, unknown>): string[] {
    return this.key.map((_, i) => literal(row[`t${i}`] as string));
  }
}

/** A number that SQL gave as text, in the counter's own type. */
export function numberOf(counter: Counter, text: unknown): unknown {
  return text === null ? null : new Values([{ ...counter, default: undefined }], [[text]]).read()[counter.name];
}

/** Also: no such function, table or schema. */
const MISSING = new Set([NOT_READY, '42883', '42P01', '3F000']);

/** The error for a statement that did not find its triggers; any other as it is. */
export function explained(cause: unknown, entity: string | undefined, names: readonly string[]): unknown {
  const { code } = (cause ?? {}) as { code?: string };
  const isOurs = code === '3F000' || messageOf(cause).includes(PREFIX);
  if (!MISSING.has(code ?? '') || !isOurs) return cause;
  const message = `The triggers of the counters ${names.join(', ')} are missing or out of date. Run the 'up' that their sql() gives, or that the command 'counters sql' prints.`;
  return new FinderCacheError('NOT_REGISTERED', message, { entity, value: names, cause });
}
