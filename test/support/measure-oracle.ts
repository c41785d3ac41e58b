// The oracle for measures: it loads entities with `em.find`, and adds them up in JavaScript.
import { helper, Utils } from '@mikro-orm/core';
import { Money } from './market.ts';

const isMany = (prop) => ['1:m', 'm:n'].includes(prop?.kind);
const isOne = (prop) => ['m:1', '1:1'].includes(prop?.kind);
const keyOf = (entity) => helper(entity).getPrimaryKeys().flat(9);
export const idOf = (entity) => keyOf(entity).join('/');

const DECIMALS = ['price', 'total'];
const units = (text) => BigInt(Math.round(Number(text) * 1000));
const rankOf = (value, name) => {
  if (value instanceof Money) return value.cents;
  if (Array.isArray(value)) return value.map((part) => String(part).padStart(9)).join();
  return DECIMALS.includes(name) ? Number(value) : value;
};
export const compare = (a, b, name) => (rankOf(a, name) > rankOf(b, name)) - (rankOf(a, name) < rankOf(b, name));

/** In a form in which equal values are equal, whatever a float's last digits or a decimal's last zeros. */
export function plainly(value) {
  if (value instanceof Money) return `${value.cents} cents`;
  if (typeof value === 'number') return Number(value.toPrecision(11)) + 0;
  if (typeof value === 'string' && /^-?[\d.]+$/.test(value)) return `decimal ${Number(Number(value).toPrecision(13))}`;
  if (Array.isArray(value)) return value.map(plainly);
  if (value?.constructor !== Object) return value;
  return Object.fromEntries(Object.entries(value).map(([name, one]) => [name, plainly(one)]));
}

function sum(values, name) {
  if (DECIMALS.includes(name)) return (Number(values.reduce((total, one) => total + units(one), 0n)) / 1000).toFixed(3);
  if (name === 'views') return values.reduce((total, one) => total + one, 0n);
  const total = values.reduce((all, one) => all + rankOf(one), 0);
  return name === 'fee' ? new Money(total) : total;
}

function reduce(measure, values, name) {
  if (values.length === 0 && measure.default !== undefined) return measure.default;
  if (measure.count)
    return measure.distinct
      ? new Set(values.map((one) => String(rankOf(one?.getTime?.() ?? one, name)))).size
      : values.length;
  if (measure.sum) return sum(values, name);
  if (values.length === 0) return null;
  if (measure.sql) return measure.sql.inJavaScript(values);
  if (!measure.avg) return values.toSorted((a, b) => compare(a, b, name)).at(measure.min ? 0 : -1);
  const mean = Number(rankOf(sum(values, name), name)) / values.length;
  return DECIMALS.includes(name) ? mean.toFixed(14) : mean;
}

export class MeasureOracle {
  #fork;
  #filters;
  #found = new Map();

  /** `filters` is the option of that name. */
  constructor(fork, filters) {
    this.#fork = fork;
    this.#filters = filters;
  }

  /** By id. Each query has an EntityManager of its own, so that none sees what another has loaded. */
  find(entity, where = {}, options = { filters: this.#filters }) {
    const key = JSON.stringify([entity.name, where, options], (_, one) => (typeof one === 'bigint' ? `${one}n` : one));
    const load = async () =>
      new Map((await this.#fork().find(entity, Utils.copy(where), { ...options })).map((row) => [idOf(row), row]));
    if (!this.#found.has(key)) this.#found.set(key, load());
    return this.#found.get(key);
  }

  async #related(row, prop) {
    const target = prop.targetMeta.class;
    const visible = await this.find(target, prop.where);
    const unfiltered = (entity, populate) => this.find(entity, {}, { filters: false, populate });
    let all = [];
    if (prop.kind === '1:m') {
      all = [...(await unfiltered(target)).values()].filter(
        (one) => one[prop.mappedBy] && idOf(one[prop.mappedBy]) === idOf(row),
      );
    } else {
      const loaded = (await unfiltered(helper(row).__meta.root.class, isMany(prop) ? [prop.name] : undefined)).get(
        idOf(row),
      );
      all = isMany(prop) ? loaded[prop.name].getItems() : [loaded[prop.name] ?? []].flat();
    }
    return all.flatMap((one) => visible.get(idOf(one)) ?? []);
  }

  /** What lies at the end of a path through to-one relations and embeddables. A relation gives its key. */
  async valueAt(start, names) {
    let value = start;
    for (const [i, name] of names.entries()) {
      const prop = Utils.isEntity(value) ? helper(value).__meta.properties[name] : undefined;
      value = isOne(prop) && i < names.length - 1 ? (await this.#related(value, prop))[0] : value?.[name];
    }
    if (!Utils.isEntity(value)) return value ?? null;
    return keyOf(value).length > 1 ? keyOf(value) : keyOf(value)[0];
  }

  async #valuesOn(entity, start, path, { where, sql }) {
    let [rows, meta] = [start, this.#fork().getMetadata().get(entity)];
    const names = path === '*' ? [] : path.split('.');
    const metas = [meta];
    for (const name of names) metas.push(metas.at(-1)?.properties[name]?.targetMeta);
    const last = names.findLastIndex((name, i) => isMany(metas[i]?.properties[name]));
    for (const name of names.splice(0, last + 1)) {
      const prop = meta.properties[name];
      rows = (await Promise.all(rows.map((row) => this.#related(row, prop)))).flat();
      meta = prop.targetMeta;
    }
    const meeting = where && (await this.find(meta.class, where));
    const chosen = rows.filter((row) => !meeting || meeting.has(idOf(row)));
    const values = sql ? chosen : await Promise.all(chosen.map((row) => this.valueAt(row, names)));
    return values.filter((value) => value !== null);
  }

  /** The measures of one owner, given as `[owner]`, or of the rows that `calculate` reads. */
  async measure(entity, start, measures) {
    const result = {};
    for (const [name, measure] of Object.entries(measures)) {
      const paths = [
        measure.count ?? measure.sum ?? measure.min ?? measure.max ?? measure.avg ?? measure.over ?? '*',
      ].flat();
      const values = await Promise.all(paths.map((path) => this.#valuesOn(entity, start, path, measure)));
      result[name] = reduce(measure, values.flat(), paths[0].split('.').at(-1));
    }
    return result;
  }
}

const formats = new Map();

/** The first day of the period that holds a time, as the zone's clocks show it. */
export function firstDayOf(value, period, timeZone) {
  if (!formats.has(timeZone)) formats.set(timeZone, new Intl.DateTimeFormat('sv', { timeZone }));
  const day = new Date(typeof value === 'string' ? value : formats.get(timeZone).format(value));
  if (period === 'week') day.setUTCDate(day.getUTCDate() - ((day.getUTCDay() + 6) % 7));
  const months = { month: 1, quarter: 3, year: 12 }[period];
  if (months) day.setUTCMonth(day.getUTCMonth() - (day.getUTCMonth() % months), 1);
  return day.toISOString().slice(0, 10);
}
