import { type Codec, inexact, opaque, type Rules } from '../../base/column-types/codec.ts';
import { dayScale, wallScale, zonedScale } from '../../base/column-types/moments.ts';
import { boolean, decimal, double, integer, single } from '../../base/column-types/numbers.ts';
import { EXACT_PATTERNS, LOWERED_PATTERNS } from '../../base/column-types/patterns.ts';
import {
  decimalScale,
  doubleScale,
  integerScale,
  labelScale,
  scaleOfKeys,
  singleScale,
} from '../../base/column-types/scale.ts';
import { bytes, json, labelled, padded, text, uuid } from '../../base/column-types/text.ts';
import { day, instant, timeOfDay } from '../../base/column-types/time.ts';
import type { Query, TableName } from '../../base/sql.ts';
import { postgresCatalog } from '../catalog/postgres.ts';
import { LOCAL_DATES, ROUNDS_FLOATS } from '../postgres/output.ts';
import { isPlainTable, largeSql, type Shape, shapesFrom, shapesSql, stampSql } from '../postgres/shapes.ts';
import { FIRST_USER_OID, oidOf, oneLine } from '../postgres/text.ts';
import type { Column, ColumnKind, Description, Dialect } from './dialect.ts';

export const ISOLATION = `current_setting('default_transaction_isolation')`;

export const isStrict = (isolation: string) => !isolation.startsWith('read ');

/** `typed` follows domains down to their base types. Collations 100, 950 and 951 are the default, C and POSIX. */
const describeSql = (own: readonly TableName[], sources: readonly TableName[]) => {
  const typed = `with recursive typed(name, type, coll) as (select attname, atttypid, attcollation from pg_attribute where attrelid = any(array[${own.map(oidOf).join(', ')}]) and attnum > 0 and not attisdropped`;
  return `${typed} ${DESCRIBE}, 'shapes', ${shapesSql(sources)})::text as description`;
};

/** `citext` whose operators are off the search path. */
const HIDDEN_CITEXT = 'citext as text';

/**
 * `overloaded` lists those of a column's types for which the search path has comparisons that did not come with
 * PostgreSQL. A type is named only if it is PostgreSQL's own or the extension's `citext`, and nobody has added any.
 * `"char"` is one byte, and no `char(n)`.
 */
const DESCRIBE = oneLine(`
  union all
  select c.name, t.typbasetype, c.coll from typed c join pg_type t on t.oid = c.type and t.typtype = 'd'
)
select json_build_object(
  'columns', (
    select json_agg(json_build_array(c.name, json_build_object(
      'type', case
        when t.typname = 'citext' and exists(
          select from pg_depend join pg_extension e on e.oid = refobjid and extname = 'citext'
          where classid = 'pg_type'::regclass and objid = t.oid and deptype = 'e')
        then case overloaded when array[t.oid] then 'citext' when '{}' then '${HIDDEN_CITEXT}' else '' end
        when overloaded = '{}' and t.oid < ${FIRST_USER_OID} and t.typname <> 'char' then t.typname else '' end,
      'lossy', case when t.typname in ('float4', 'float8') then ${ROUNDS_FLOATS}
        when t.typname = 'timestamptz' then ${LOCAL_DATES} end,
      'patterns', case when current_setting('server_encoding') <> 'UTF8' then null
        when c.coll in (950, 951) or (c.coll = 100 and lower('I') = 'i') then 'ascii-case' else 'exact' end,
      'labels', (select json_agg(enumlabel order by enumsortorder) from pg_enum where enumtypid = t.oid and overloaded = '{}'),
      'collation', (select collname from pg_collation where oid = c.coll and not collisdeterministic))))
    from typed c join pg_type t on t.oid = c.type and t.typtype <> 'd', lateral (select array(
      select distinct oprleft from typed level join pg_operator o on oprleft = level.type and oprright = level.type
      where level.name = c.name and o.oid >= ${FIRST_USER_OID} and pg_operator_is_visible(o.oid)
        and oprname in ('=', '<>', '<', '<=', '>', '>=', '~~', '~~*')) overloaded offset 0) operators),
  'isolation', ${ISOLATION},
  'settings', json_build_object(
    'search_path', array[current_setting('search_path'), array_to_string(current_schemas(false), ',')],
    'timezone', array[current_setting('timezone'), lower(current_setting('timezone'))])`);

async function stillHolds(query: Query, shapes: readonly Shape[], { strictByDefault }: Description): Promise<boolean> {
  const same = shapes.map((shape) => `${stampSql(shape)} = '${shape.stamp}' and ${largeSql(shape)} = ${shape.large}`);
  const [row] = await query(`select (${same.join(' and ')})::int as holds, ${ISOLATION} as isolation`);
  return Number(row.holds) === 1 && isStrict(row.isolation as string) === strictByDefault;
}

const whole = (codec: Codec): ColumnKind => ({ codec, rules: { scale: integerScale(codec) } });
const keyed = (codec: Codec): ColumnKind => ({ codec, rules: { scale: scaleOfKeys(codec) } });
const COLLATED: Rules = { collated: true };

const KINDS = new Map<string, ColumnKind>();
for (const [names, kind] of Object.entries<ColumnKind>({
  'int2,smallint,smallserial': whole(integer(16)),
  'int4,int,integer,serial': whole(integer(32)),
  'int8,bigint,bigserial': whole(integer(64)),
  'numeric,decimal': { codec: decimal, rules: { scale: decimalScale } },
  'float8,double precision': { codec: { ...double, roundable: true }, rules: { scale: doubleScale } },
  'float4,real': { codec: { ...single, roundable: true }, rules: { scale: singleScale } },
  'bool,boolean': keyed(boolean),
  'text,varchar,character varying': { codec: text, rules: COLLATED },
  'bpchar,char,character': { codec: padded(text), rules: COLLATED },
  citext: { codec: text, folds: true, rules: COLLATED },
  // Operators are found by the search path, but `order by` and `group by` go by the type, and still ignore case.
  [HIDDEN_CITEXT]: { codec: text, bySearchPath: true, rules: { groupsLoosely: true } },
  uuid: keyed(uuid),
  bytea: { codec: bytes },
  jsonb: { codec: json },
  date: { codec: day, rules: { scale: dayScale } },
  time: { codec: timeOfDay, rules: { scale: { ...scaleOfKeys(timeOfDay), temporal: true } } },
  // A Date has lost the microseconds that SQL would compare.
  timestamptz: {
    codec: instant,
    rules: { scale: zonedScale },
    unless: `date_part('microseconds', ??)::int % 1000 <> 0`,
  },
  // Without a zone, what a Date equals depends on the zones of the process and the ORM.
  timestamp: { codec: inexact(instant), rules: { scale: wallScale } },
})) {
  for (const name of names.split(',')) KINDS.set(name, kind);
}

function textRules({ patterns }: Column, { folds, rules }: ColumnKind): Rules {
  const ilike = patterns === 'ascii-case' ? LOWERED_PATTERNS : undefined;
  const like = patterns ? EXACT_PATTERNS : undefined;
  return { ...rules, like: folds ? ilike : like, ilike };
}

export const postgres: Dialect = {
  syntax: 'postgres',
  catalog: postgresCatalog,
  nullsLast: true,

  async describe(query, own, sources, last) {
    if (last?.shapes && (await stillHolds(query, last.shapes, last))) return last;
    const [row] = await query(describeSql(own, sources));
    const read = JSON.parse(row.description as string);
    const shapes = shapesFrom(sources, read.shapes);
    return {
      columns: new Map<string, Column>(read.columns),
      strictByDefault: isStrict(read.isolation),
      settings: read.settings,
      shapes,
      views: shapes.flatMap(({ kind, table }) => (kind === 'v' ? table.name : [])),
      secured: shapes.find(({ secured }) => secured)?.secured,
      restricted: shapes.find(({ restricted }) => restricted)?.restricted,
      large: shapes[0].large,
      small: shapes.every((shape) => !shape.large && isPlainTable(shape)),
    };
  },

  kindOf(column, runtimeType) {
    const { type, labels, collation, lossy } = column;
    if (labels) return { codec: labelled(labels), rules: { scale: labelScale(labels) } };
    const kind = KINDS.get(type.replace(/\([\d, ]*\)/, '').trim()) ?? { codec: opaque };
    const { codec, rules } = kind;
    // A Date that is made of '03/04/2026 10:00:00 IST' can be in another month or zone.
    if (lossy && codec === instant) return { codec: inexact(codec) };
    if (runtimeType === 'Date' && codec !== instant) {
      return { codec: inexact(codec), rules: rules?.scale?.temporal ? rules : undefined };
    }
    if (runtimeType === 'boolean' && codec !== boolean) return { codec: inexact(codec) };
    // A collation is named only if it is nondeterministic, when other bytes can be equal.
    if (collation) return { codec: inexact(codec), rules };
    if (lossy && codec.roundable) return { ...kind, rounded: true };
    return rules?.collated || rules?.groupsLoosely ? { ...kind, rules: textRules(column, kind) } : kind;
  },

  isBadValue: (error) => /^22/.test(String((error as { code?: unknown } | null)?.code)),
};
