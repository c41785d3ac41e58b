import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import { Bypass } from '../base/bypass.ts';
import { copyColumn } from '../base/copy.ts';
import { unique } from '../base/lists.ts';
import type { Data } from '../base/sql.ts';
import type { Key } from '../keys/codec.ts';
import { castKey } from '../keys/codec.ts';
import type { Field } from '../keys/field.ts';
import { valuesOf } from '../keys/field.ts';
import { isToOne } from '../mikro-orm/metadata.ts';
import { matching } from '../query/condition.ts';
import { arrange } from '../query/order.ts';
import type { Wanted } from '../snapshot/key.ts';
import { fieldsOf } from '../tables/columns.ts';
import { asJoined } from './joined-row.ts';
import type { Join } from './joins.ts';
import type { Substitute } from './substitute.ts';

const UNMATCHED = new Bypass('populate', 'a foreign key has no row that memory can match', { passing: true });

/** For each owner, the rows that its join would match, before filters; null where its key is null. */
async function matchesOf(
  owners: readonly Data[],
  { owner, prop }: Join,
  { reader, spec }: Substitute,
): Promise<(Data[] | null)[]> {
  const fields: Field[] = (isToOne(prop) ? [prop] : owner.getPrimaryProps()).flatMap((key) => fieldsOf(key));
  const codecs = spec.fields.map(reader.codecs);
  if (fields.length !== codecs.length) throw UNMATCHED;
  const places = new Map<Key, number>();
  const wanted: Wanted[] = [];
  const placeOf: (number | null)[] = [];
  for (const row of owners) {
    const values = valuesOf(fields, row);
    if (values.includes(null)) {
      placeOf.push(null);
      continue;
    }
    const cast = values.includes(undefined) ? undefined : castKey(codecs, values);
    if (cast === undefined || typeof cast === 'symbol') throw UNMATCHED;
    if (!places.has(cast)) places.set(cast, wanted.push({ values, cast }) - 1);
    placeOf.push(places.get(cast) as number);
  }
  const found = await reader.byKeys(spec, wanted, isToOne(prop) ? 'always' : 'never');
  // What becomes of an owner whose key leads nowhere depends on the join's type, and on those around it.
  if (isToOne(prop) && found.some((rows) => rows.length !== 1)) throw UNMATCHED;
  return placeOf.map((place) => (place === null ? null : found[place]));
}

/** The owners that the inner joins of filtered or required references would leave. */
export async function surviving(
  owners: readonly Data[],
  joins: readonly Join[],
  substitutes: ReadonlyMap<Join, Substitute>,
): Promise<readonly Data[]> {
  let left = owners;
  for (const join of joins) {
    if (!isToOne(join.prop) || join.prop.nullable) continue;
    const substitute = substitutes.get(join) as Substitute;
    const targets = await matchesOf(left, join, substitute);
    const { test = () => true } = substitute;
    const met = targets.map((rows) => (rows ? test(rows[0]) : undefined));
    if (met.includes(undefined)) throw UNMATCHED;
    left = left.filter((_, i) => met[i]);
    // No filter applies below, so this only looks for keys that lead nowhere.
    await surviving(unique(targets.flat() as Data[]), join.children, substitutes);
  }
  return left;
}

/** Puts into each owner what its joins would have: the driver's result, as if the joins had been made. */
export async function stitch(
  owners: readonly Data[],
  joins: readonly Join[],
  substitutes: ReadonlyMap<Join, Substitute>,
  em: EntityManager,
): Promise<void> {
  for (const join of joins) {
    const substitute = substitutes.get(join);
    const nested = substitute ? await nest(owners, join, substitute, em) : joinedBySql(owners, join);
    if (join.children.length > 0) await stitch(nested, join.children, substitutes, em);
  }
}

function joinedBySql(owners: readonly Data[], { prop }: Join): Data[] {
  return owners.flatMap((owner) => owner[prop.name] ?? []).filter((row) => typeof row === 'object') as Data[];
}

/** Returns the rows that it put in. */
async function nest(owners: readonly Data[], join: Join, substitute: Substitute, em: EntityManager): Promise<Data[]> {
  const { prop, keyOnly } = join;
  const { reader, spec, test, terms } = substitute;
  const meta = prop.targetMeta as EntityMetadata;
  const targets = await matchesOf(owners, join, substitute);
  const nested: Data[] = [];
  const put = (row: Data) => {
    const joined = asJoined(meta, em.getPlatform(), row);
    if (!joined) throw UNMATCHED;
    nested.push(joined);
    return joined;
  };
  // Once a new entity has been hydrated, its key is enough for the other owners, and far cheaper to take in.
  const allNew = em.getUnitOfWork().getIdentityMap().getStore(meta.root).size === 0;
  const hydrated = allNew && !prop.targetKey && spec.fields.length === 1 ? new Set<Data>() : undefined;
  const refer = (owner: Data, target: Data | undefined) => {
    if (!target) owner[prop.name] = null;
    else if (!keyOnly && !hydrated?.has(target)) {
      owner[prop.name] = put(target);
      hydrated?.add(target);
    } else if (spec.fields.length === 1) {
      // The database may hold two spellings of a key equal.
      owner[prop.name] = copyColumn(spec.fields[0].read(target));
    }
  };
  for (const [i, owner] of owners.entries()) {
    const found = targets[i];
    if (!found && !prop.nullable) throw UNMATCHED;
    if (!found) continue;
    const met = matching(found, test);
    if (isToOne(prop)) refer(owner, met[0]);
    else owner[prop.name] = (await arrange(reader, met, terms)).map(put);
  }
  return nested;
}
