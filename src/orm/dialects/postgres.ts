import { inexact, opaque } from '../../keys/codec.ts';
import { boolean, decimal, double, integer, single } from '../../keys/numbers.ts';
import { bytes, json, labelled, padded, text, uuid } from '../../keys/text.ts';
import { day, instant, timeOfDay } from '../../keys/time.ts';
import { regclass } from '../../stores/fingerprint.ts';
import type { Column, ColumnKind, Dialect } from './dialect.ts';

const marks = (list: readonly unknown[]) => list.map(() => '?').join(', ');

const oids = (tables: readonly unknown[]) => `any(array[${marks(tables)}]::regclass[])`;
const oneLine = (sql: string) => sql.trim().replace(/\s+/g, ' ');

const LARGE = `pg_relation_size(oid) > 1000000`;

/** Any DDL on a table rewrites one of these catalog rows. Takes the sources, then the entity's own tables. */
const stampSql = (own: readonly unknown[], sources: readonly unknown[]) =>
  oneLine(`concat(
    array(select (xmin, relhassubclass, ${LARGE}) from pg_class where oid = ${oids(sources)}),
    array(select xmin from pg_attribute where attrelid = ${oids(own)} and attnum > 0),
    current_setting('default_transaction_isolation'))`);

/** `used` follows views down to their tables; `typed` follows domains down to their base types. */
const describeSql = (own: readonly unknown[], sources: readonly unknown[]) =>
  oneLine(`
with recursive used(oid) as (
  select unnest(array[${marks(sources)}]::regclass[])::oid
  union
  select d.refobjid from used u
  join pg_rewrite r on r.ev_class = u.oid and r.ev_type = '1'
  join pg_depend d on d.classid = 'pg_rewrite'::regclass and d.objid = r.oid and d.refclassid = 'pg_class'::regclass
), relations as materialized (
  select oid, relname, relkind, relrowsecurity, relhassubclass from pg_class where oid = any(array(select oid from used))
), typed(name, type, coll) as (
  select attname, atttypid, attcollation from pg_attribute
  where attrelid = ${oids(own)} and attnum > 0 and not attisdropped
  union all
  select c.name, t.typbasetype, c.coll from typed c join pg_type t on t.oid = c.type and t.typtype = 'd'
)
select json_build_object(
  'columns', (
    select json_agg(json_build_array(c.name, json_build_object(
      'type', t.typname,
      'labels', (select json_agg(enumlabel) from pg_enum where enumtypid = t.oid),
      'collation', (select collname from pg_collation where oid = c.coll and not collisdeterministic))))
    from typed c join pg_type t on t.oid = c.type and t.typtype <> 'd'),
  'restricted', (
    select min(relname::text) from relations
    where relrowsecurity
      or (relkind = 'v' and pg_get_viewdef(oid) ~* 'current_(setting|user|role|schema)|session_user')),
  'large', exists (select from relations where ${LARGE}),
  'small', not exists (select from relations where ${LARGE} or relhassubclass or relkind not in ('r', 'm')),
  'strictByDefault', current_setting('default_transaction_isolation') not like 'read %',
  'stamp', case
    when not exists (select from relations where relkind = 'v')
      and not exists (select from pg_enum where enumtypid = any(array(select type from typed)))
    then ${stampSql(own, sources)} end
)::text as description`);

const KINDS = new Map<string, ColumnKind>();
for (const [names, kind] of Object.entries<ColumnKind>({
  'int2,smallint,smallserial': { codec: integer(16) },
  'int4,int,integer,serial': { codec: integer(32) },
  'int8,bigint,bigserial': { codec: integer(64) },
  'numeric,decimal': { codec: decimal },
  'float8,double precision': { codec: double },
  'float4,real': { codec: single },
  'bool,boolean': { codec: boolean },
  'text,varchar,character varying': { codec: text },
  'bpchar,char,character': { codec: padded(text) },
  citext: { codec: text, folds: true },
  uuid: { codec: uuid },
  bytea: { codec: bytes },
  jsonb: { codec: json },
  date: { codec: day },
  time: { codec: timeOfDay },
  // A Date has lost the microseconds that SQL would compare.
  timestamptz: { codec: instant, unless: `date_part('microseconds', ??)::int % 1000 <> 0` },
  // Without a zone, what a Date equals depends on the zones of the process and the ORM.
  timestamp: { codec: inexact(instant) },
})) {
  for (const name of names.split(',')) KINDS.set(name, kind);
}

export const postgres: Dialect = {
  syntax: 'postgres',
  nullsLast: true,

  async describe(query, own, sources, last) {
    const names = [...sources, ...own].map(regclass);
    if (last?.stamp) {
      const [{ stamp }] = await query(`select ${stampSql(own, sources)} as stamp`, names);
      if (stamp === last.stamp) return last;
    }
    const [row] = await query(describeSql(own, sources), [...names, ...names]);
    const description = JSON.parse(row.description as string);
    return { ...description, columns: new Map<string, Column>(description.columns) };
  },

  kindOf({ type, labels, collation }, runtimeType) {
    if (labels) return { codec: labelled(labels) };
    const kind = KINDS.get(type.replace(/\([\d, ]*\)/, '').trim()) ?? { codec: opaque };
    const reshaped =
      runtimeType === 'Date' ? kind.codec !== instant : runtimeType === 'boolean' && kind.codec !== boolean;
    // A collation is named only if it is nondeterministic, when other bytes can be equal.
    return collation || reshaped ? { codec: inexact(kind.codec) } : kind;
  },

  isBadValue: (error) => /^22/.test(String((error as { code?: unknown } | null)?.code)),
};
