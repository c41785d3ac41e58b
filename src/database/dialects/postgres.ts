import {
  type Codec,
  type ComparisonRules,
  comparedByDatabase,
  unknownTypeCodec,
} from '../../base/column-types/codec.ts';
import { EXACT_PATTERNS, LOWERED_PATTERNS } from '../../base/column-types/like-patterns.ts';
import {
  booleanCodec,
  decimalCodec,
  doubleCodec,
  integerCodec,
  realCodec,
} from '../../base/column-types/number-codecs.ts';
import {
  decimalScale,
  doubleScale,
  enumScale,
  integerScale,
  keyOrderScale,
  realScale,
} from '../../base/column-types/scales.ts';
import {
  bytesCodec,
  enumCodec,
  ignoringTrailingBlanks,
  jsonCodec,
  textCodec,
  uuidCodec,
} from '../../base/column-types/text-codecs.ts';
import { dateCodec, instantCodec, timeOfDayCodec } from '../../base/column-types/time-codecs.ts';
import { dateScale, timestampScale, timestamptzScale } from '../../base/column-types/time-scales.ts';
import type { Query, TableName } from '../../base/sql-types.ts';
import { postgresCatalog, postgresPurityCatalog } from '../catalog/postgres.ts';
import { NON_ISO_DATES_SQL, ROUNDS_FLOATS_SQL } from '../postgres/output-settings.ts';
import { FIRST_USER_OID, oneLine, tableOidSql } from '../postgres/quoting.ts';
import {
  isLargeSql,
  isPlainTable,
  parseShapes,
  shapeStampSql,
  shapesSql,
  type TableShape,
} from '../postgres/table-shape.ts';
import type { ColumnDescription, ColumnType, Dialect, TableDescription } from './dialect.ts';

export const DEFAULT_ISOLATION_SQL = `current_setting('default_transaction_isolation')`;

export const isRepeatableReadOrAbove = (isolation: string) => !isolation.startsWith('read ');

/**
 * The query behind `describe`. Its `typed` list follows each column's domains down to the base type. The parts with
 * table names stay outside `oneLine`, which would collapse white space inside a name.
 */
const describeSql = (own: readonly TableName[], sources: readonly TableName[]) => {
  const typed = `with recursive typed(name, type, coll, computed) as (select attname, atttypid, attcollation, attgenerated <> '' from pg_attribute where attrelid = any(array[${own.map(tableOidSql).join(', ')}]) and attnum > 0 and not attisdropped`;
  return `${typed} ${DESCRIBE}, 'shapes', ${shapesSql(sources)})::text as description`;
};

/** The type name for a `citext` column whose operators are not on the search path, so that it compares as text. */
const HIDDEN_CITEXT = 'citext as text';

/**
 * The rest of `describeSql`. A column's type gets a name only if memory knows how it compares: it must be built in or
 * the extension's `citext`, and have no user-defined comparison on the search path. (`overloaded` lists the types that
 * have one.) `"char"` gets no name, as it is a one-byte type and not `char(n)`.
 *
 * The collations 100, 950 and 951 are the default one, C and POSIX.
 */
const DESCRIBE = oneLine(`
  union all
  select c.name, t.typbasetype, c.coll, c.computed from typed c join pg_type t on t.oid = c.type and t.typtype = 'd'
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
      'computed', c.computed,
      'lossy', case when t.typname in ('float4', 'float8') then ${ROUNDS_FLOATS_SQL}
        when t.typname = 'timestamptz' then ${NON_ISO_DATES_SQL} end,
      'patterns', case when current_setting('server_encoding') <> 'UTF8' then null
        when c.coll in (950, 951) or (c.coll = 100 and lower('I') = 'i') then 'ascii-case' else 'exact' end,
      'labels', (select json_agg(enumlabel order by enumsortorder) from pg_enum where enumtypid = t.oid and overloaded = '{}'),
      'collation', (select collname from pg_collation where oid = c.coll and not collisdeterministic))))
    from typed c join pg_type t on t.oid = c.type and t.typtype <> 'd', lateral (select array(
      select distinct oprleft from typed level join pg_operator o on oprleft = level.type and oprright = level.type
      where level.name = c.name and o.oid >= ${FIRST_USER_OID} and pg_operator_is_visible(o.oid)
        and oprname in ('=', '<>', '<', '<=', '>', '>=', '~~', '~~*')) overloaded offset 0) operators),
  'isolation', ${DEFAULT_ISOLATION_SQL},
  'settings', json_build_object(
    'search_path', array[current_setting('search_path'), array_to_string(current_schemas(false), ',')],
    'timezone', array[current_setting('timezone'), lower(current_setting('timezone'))])`);

async function isStillValid(
  query: Query,
  shapes: readonly TableShape[],
  { repeatableReadByDefault }: TableDescription,
): Promise<boolean> {
  const same = shapes.map(
    (shape) => `${shapeStampSql(shape)} = '${shape.stamp}' and ${isLargeSql(shape)} = ${shape.large}`,
  );
  const [row] = await query(`select (${same.join(' and ')})::int as holds, ${DEFAULT_ISOLATION_SQL} as isolation`);
  return Number(row.holds) === 1 && isRepeatableReadOrAbove(row.isolation as string) === repeatableReadByDefault;
}

const integerType = (codec: Codec): ColumnType => ({ codec, rules: { scale: integerScale(codec) } });
const keyOrderedType = (codec: Codec): ColumnType => ({ codec, rules: { scale: keyOrderScale(codec) } });
const COLLATED: ComparisonRules = { collated: true };

/** The types that memory can compare, under each name that the catalog or an entity may use. Add a new type here. */
const COLUMN_TYPES = new Map<string, ColumnType>();
for (const [names, columnType] of Object.entries<ColumnType>({
  'int2,smallint,smallserial': integerType(integerCodec(16)),
  'int4,int,integer,serial': integerType(integerCodec(32)),
  'int8,bigint,bigserial': integerType(integerCodec(64)),
  'numeric,decimal': { codec: decimalCodec, rules: { scale: decimalScale } },
  'float8,double precision': { codec: { ...doubleCodec, roundable: true }, rules: { scale: doubleScale } },
  'float4,real': { codec: { ...realCodec, roundable: true }, rules: { scale: realScale } },
  'bool,boolean': keyOrderedType(booleanCodec),
  'text,varchar,character varying': { codec: textCodec, rules: COLLATED },
  'bpchar,char,character': { codec: ignoringTrailingBlanks(textCodec), rules: COLLATED },
  citext: { codec: textCodec, folds: true, rules: COLLATED },
  // `=` is found on the search path, but `order by` and `group by` follow the type, and so still ignore case.
  [HIDDEN_CITEXT]: { codec: textCodec, bySearchPath: true, rules: { groupsLoosely: true } },
  uuid: keyOrderedType(uuidCodec),
  bytea: { codec: bytesCodec },
  jsonb: { codec: jsonCodec },
  date: { codec: dateCodec, rules: { scale: dateScale } },
  time: { codec: timeOfDayCodec, rules: { scale: { ...keyOrderScale(timeOfDayCodec), temporal: true } } },
  // A Date has lost the microseconds that SQL would compare, so the codec is right only if no row has any.
  timestamptz: {
    codec: instantCodec,
    rules: { scale: timestamptzScale },
    unless: `date_part('microseconds', ??)::int % 1000 <> 0`,
  },
  // Without a zone, the value that a Date equals depends on the time zones of the process and of the ORM.
  timestamp: { codec: comparedByDatabase(instantCodec), rules: { scale: timestampScale } },
})) {
  for (const name of names.split(',')) COLUMN_TYPES.set(name, columnType);
}

function textRules({ patterns }: ColumnDescription, { folds, rules }: ColumnType): ComparisonRules {
  const ilike = patterns === 'ascii-case' ? LOWERED_PATTERNS : undefined;
  const like = patterns ? EXACT_PATTERNS : undefined;
  return { ...rules, like: folds ? ilike : like, ilike };
}

export const postgresDialect: Dialect = {
  syntax: 'postgres',
  catalog: postgresCatalog,
  purityCatalog: postgresPurityCatalog,
  nullsLast: true,

  async describe(query, own, sources, last) {
    if (last?.shapes && (await isStillValid(query, last.shapes, last))) return last;
    const [row] = await query(describeSql(own, sources));
    const read = JSON.parse(row.description as string);
    const shapes = parseShapes(sources, read.shapes);
    return {
      columns: new Map<string, ColumnDescription>(read.columns),
      repeatableReadByDefault: isRepeatableReadOrAbove(read.isolation),
      settings: read.settings,
      shapes,
      views: shapes.flatMap(({ kind: columnType, table }) => (columnType === 'v' ? table.name : [])),
      secured: shapes.find(({ secured }) => secured)?.secured,
      restricted: shapes.find(({ restricted }) => restricted)?.restricted,
      large: shapes[0].large,
      small: shapes.every((shape) => !shape.large && isPlainTable(shape)),
    };
  },

  columnTypeOf(column, runtimeType) {
    const { type, labels, collation, lossy } = column;
    if (labels) return { codec: enumCodec(labels), rules: { scale: enumScale(labels) } };
    const columnType = COLUMN_TYPES.get(type.replace(/\([\d, ]*\)/, '').trim()) ?? { codec: unknownTypeCodec };
    const { codec, rules } = columnType;
    // A Date that is parsed from text such as '03/04/2026 10:00:00 IST' may have the wrong month or zone.
    if (lossy && codec === instantCodec) return { codec: comparedByDatabase(codec) };
    if (runtimeType === 'Date' && codec !== instantCodec) {
      return { codec: comparedByDatabase(codec), rules: rules?.scale?.temporal ? rules : undefined };
    }
    if (runtimeType === 'boolean' && codec !== booleanCodec) return { codec: comparedByDatabase(codec) };
    // The description names a collation only if it is nondeterministic, which means that different bytes can be equal.
    if (collation) return { codec: comparedByDatabase(codec), rules };
    if (lossy && codec.roundable) return { ...columnType, rounded: true };
    return rules?.collated || rules?.groupsLoosely
      ? { ...columnType, rules: textRules(column, columnType) }
      : columnType;
  },

  isBadValue: (error) => /^22/.test(String((error as { code?: unknown } | null)?.code)),
};
