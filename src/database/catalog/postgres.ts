import { comparableName } from '../../base/sql-types.ts';
import { FIRST_USER_OID, oneLine } from '../postgres/quoting.ts';
import { isCounterDispatcher, isCounterObject } from '../reserved-names.ts';
import { wordSet } from '../sql/lexer.ts';
import { parseRoutineBody } from '../sql/routine-parser.ts';
import { ANY_WRITE, DELETE, INSERT, SqlAccess, TRUNCATE, UNNAMED, UPDATE } from '../sql/sql-access.ts';
import { CatalogFacts, type CatalogReader, lazyCode } from './catalog-facts.ts';
import { PURITY_CATALOGS, PURITY_SQL, type PurityRows, purityOf } from './postgres-purity.ts';
import { SET_CONFIG_CALL, settingsInTree } from './stored-settings.ts';

const USER_DEFINED = `oid >= ${FIRST_USER_OID}`;
const TABLES = `pg_class where ${USER_DEFINED} and relkind in ('r', 'p', 'v', 'm', 'f') and relpersistence <> 't'`;

/**
 * The catalog rows that the stamp covers. They include the defaults and constraints of temporary tables, which come and
 * go, but that only costs another read of the catalog.
 */
const STAMPED_CATALOGS = [
  TABLES,
  ...['pg_proc', 'pg_rewrite', 'pg_trigger', 'pg_policy', 'pg_attrdef'].map(
    (catalog) => `${catalog} where ${USER_DEFINED}`,
  ),
  `pg_constraint where ${USER_DEFINED} and contype in ('c', 'f')`,
  'pg_inherits',
];
const stampSqlOf = (catalogs: readonly string[]) =>
  `concat(${catalogs.map((rows) => `(select count(*) || ':' || coalesce(sum(xmin::text::int8), 0) || ' ' from ${rows})`).join(', ')})`;

/** Spells a constant as a stored query tree does: as a list of bytes. */
const bytesInTree = (text: string) => [...Buffer.from(text)].join(' ');

/**
 * An expression for the `QuerySummary` of a stored query tree. Turning the tree back into SQL would lock its tables.
 */
const summarySql = (tree: string) => `jsonb_build_object(
  'calls', array(select distinct proname
    from regexp_matches(${tree}, ':(funcid|opfuncid|aggfnoid|winfnoid) ([0-9]+)', 'g') m
    join pg_proc f on f.oid = m[2]::oid and (m[1] <> 'opfuncid' or f.${USER_DEFINED})),
  'reads', array(select distinct relname
    from regexp_matches(${tree}, ':relid ([0-9]+)', 'g') m join pg_class r on r.oid = m[1]::oid),
  'writes', ${tree} ~ ':commandType [2-5]',
  'volatile', ${tree} ~ 'SQLVALUEFUNCTION| ${bytesInTree('now')} ]',
  'tree', case when strpos(${tree}, '${SET_CONFIG_CALL}') > 0 then ${tree} end)`;

const distinctRowsSql = (columns: string, from: string) =>
  `(select coalesce(json_agg(distinct jsonb_build_array(${columns})), '[]') from ${from})`;

const columnNamesSql = (table: string, numbers: string) =>
  `array(select attname from pg_attribute where attrelid = ${table} and attnum = any(${numbers}))`;

const catalogSql = (stamp: string, purity: string) =>
  oneLine(`
with rel as (select oid, relname, relkind, relrowsecurity from ${TABLES})
select json_build_object(
  'stamp', ${stamp},
  'purity', ${purity},
  'relations', ${distinctRowsSql('relname, relrowsecurity', 'rel')},
  'builtins', (select json_object_agg(proname, steady) from (
    select proname, bool_and(provolatile = 'i') steady from pg_proc where not ${USER_DEFINED} group by 1) b),
  'routines', ${distinctRowsSql(
    `proname, lanname, provolatile, case when lanname in ('sql', 'plpgsql') then prosrc end,
     case when tree is not null then ${summarySql('tree')} end,
     (select extname from pg_depend d join pg_extension e on e.oid = d.refobjid
      where d.classid = 'pg_proc'::regclass and d.objid = p.oid and d.deptype = 'e' limit 1)`,
    `pg_proc p join pg_language l on l.oid = prolang,
     lateral (select case when prosrc = '' then to_jsonb(p) ->> 'prosqlbody' end tree offset 0) t where p.${USER_DEFINED}`,
  )},
  'triggers', ${distinctRowsSql(
    'relname, tgtype, proname',
    'pg_trigger join rel on rel.oid = tgrelid join pg_proc p on p.oid = tgfoid where not tgisinternal or tgconstraint = 0',
  )},
  'rules', ${distinctRowsSql(
    `relname, ev_type, ${summarySql('concat(ev_action, ev_qual)')}`,
    `pg_rewrite join rel on rel.oid = ev_class where relkind <> 'm'`,
  )},
  'expressions', ${distinctRowsSql(
    `relname, proname, e.catalog = 'pg_policy'::regclass`,
    `(select 'pg_attrdef'::regclass, oid, adrelid from pg_attrdef
      union all select 'pg_constraint'::regclass, oid, conrelid from pg_constraint where contype = 'c'
      union all select 'pg_trigger'::regclass, oid, tgrelid from pg_trigger where tgqual is not null
      union all select 'pg_policy'::regclass, oid, polrelid from pg_policy) e(catalog, oid, owner)
     join pg_depend d on d.classid = e.catalog and d.objid = e.oid and d.refclassid = 'pg_proc'::regclass
     join pg_proc p on p.oid = d.refobjid join rel on rel.oid = e.owner`,
  )},
  'settings', ${distinctRowsSql(
    'relname, tree, policy',
    `(select adrelid, adbin::text, false from pg_attrdef
      union all select conrelid, conbin::text, false from pg_constraint where contype = 'c'
      union all select tgrelid, tgqual::text, false from pg_trigger where tgqual is not null
      union all select polrelid, concat(polqual, polwithcheck), true from pg_policy) e(owner, tree, policy)
     join rel on rel.oid = e.owner where strpos(tree, '${SET_CONFIG_CALL}') > 0`,
  )},
  'partitions', ${distinctRowsSql('p.relname, c.relname', 'pg_inherits join rel p on p.oid = inhparent join rel c on c.oid = inhrelid')},
  'references', ${distinctRowsSql(
    `p.relname, c.relname, ${columnNamesSql('conrelid', 'conkey')}, ${columnNamesSql('confrelid', 'confkey')}, confdeltype, confupdtype`,
    `pg_constraint join rel p on p.oid = confrelid join rel c on c.oid = conrelid where contype = 'f'`,
  )}
)::text as catalog`);

interface QuerySummary {
  calls: string[];
  reads: string[];
  writes: boolean;
  volatile: boolean;
  /** The whole tree, if the query calls `set_config`. */
  tree: string | null;
}

type RoutineRow = [
  name: string,
  language: string,
  volatility: string,
  source: string | null,
  summary: QuerySummary | null,
  extension: string | null,
];

interface CatalogRows {
  stamp: string;
  purity: PurityRows | null;
  relations: [name: string, restricted: boolean][];
  builtins: Record<string, boolean>;
  routines: RoutineRow[];
  triggers: [table: string, type: number, routine: string][];
  rules: [table: string, event: string, summary: QuerySummary][];
  expressions: [table: string, routine: string, policy: boolean][];
  /** The expressions that call `set_config`. They are found by their text, as `pg_depend` omits built-in functions. */
  settings: [table: string, tree: string, policy: boolean][];
  partitions: [parent: string, child: string][];
  references: [
    parent: string,
    child: string,
    own: string[],
    referenced: string[],
    onDelete: string,
    onUpdate: string,
  ][];
}

/** Extensions whose compiled functions are known to write no table. */
const READ_ONLY_EXTENSIONS = wordSet(
  'pgcrypto uuid-ossp pg_uuidv7 moddatetime insert_username autoinc pg_trgm hstore citext ltree unaccent vector postgis',
);
/** The bits of `pg_trigger.tgtype`, each with the kind of write that it stands for. */
const TRIGGER_BITS = [
  [4, INSERT],
  [8, DELETE],
  [16, UPDATE],
  [32, TRUNCATE],
];
const BEFORE_EACH_ROW = 3;
const RULE_EVENTS: Record<string, number> = { 2: UPDATE, 3: INSERT, 4: DELETE };
/** The foreign key actions that write the child table: cascade, set null and set default. */
const DELETE_ACTIONS: Record<string, number> = { c: DELETE, n: UPDATE, d: UPDATE };

function accessCalling(routine: string): SqlAccess {
  const access = new SqlAccess();
  access.calls.add(comparableName(routine));
  return access;
}

function accessSetting(tree: string): SqlAccess {
  const access = new SqlAccess();
  access.settings.push(...settingsInTree(tree));
  return access;
}

function summaryAccess({ calls, reads, writes, volatile, tree }: QuerySummary, self?: string): SqlAccess {
  const access = new SqlAccess();
  for (const name of calls) access.calls.add(comparableName(name));
  for (const name of reads) {
    if (name !== self) access.addRead(name);
    if (writes) access.addWrite(comparableName(name), INSERT | UPDATE | DELETE);
  }
  if (writes) access.assigned.add(UNNAMED);
  if (volatile) access.volatile = 'the time or the user';
  if (tree) access.settings.push(...settingsInTree(tree));
  if (access.writes.has('pg_settings')) access.settings.push({ name: UNNAMED, local: false });
  return access;
}

function routineAccess([name, language, volatility, source, summary, extension]: RoutineRow): SqlAccess {
  if (summary) return summaryAccess(summary);
  if (isCounterDispatcher(name)) return new SqlAccess();
  const access = source === null ? new SqlAccess() : parseRoutineBody(source, 'postgres');
  // The counters' functions change the search path, but always restore it.
  if (isCounterObject(name)) access.settings.length = 0;
  if (source === null) access.rewritten.add(UNNAMED);
  const compiled = language === 'c' || language === 'internal';
  if (source === null && !(compiled && volatility === 'i')) access.notUnderstood = `${name}(), written in ${language}`;
  // PostgreSQL refuses a write in a function that is not VOLATILE, so even an unknown one can only read.
  if (access.notUnderstood && (volatility !== 'v' || (compiled && READ_ONLY_EXTENSIONS.has(extension ?? '')))) {
    access.volatile ??= `${name}()`;
    access.notUnderstood = undefined;
  }
  return access;
}

function factsOf(rows: CatalogRows): CatalogFacts {
  const facts = new CatalogFacts();
  for (const [name, restricted] of rows.relations) facts.relation(name).restricted ||= restricted;
  for (const [name, deterministic] of Object.entries(rows.builtins))
    facts.builtins.set(comparableName(name), deterministic);
  for (const routine of rows.routines) {
    facts.addRoutine(
      routine[0],
      lazyCode(() => routineAccess(routine)),
    );
  }
  if (rows.purity) facts.purity = purityOf(rows.purity);
  addCode(facts, rows);
  addLinks(facts, rows);
  return facts;
}

/** Adds the code that the database runs when a table is read or written. */
function addCode(facts: CatalogFacts, rows: CatalogRows): void {
  for (const [table, type, routine] of rows.triggers) {
    const ways = TRIGGER_BITS.reduce((all, [bit, way]) => (type & bit ? all | way : all), 0);
    const rewrites = (type & BEFORE_EACH_ROW) === BEFORE_EACH_ROW;
    facts.relation(table).onWrite.push({ ways, code: lazyCode(() => accessCalling(routine)), rewrites });
  }
  for (const [table, event, summary] of rows.rules) {
    const code = lazyCode(() => summaryAccess(summary, table));
    if (event === '1') facts.relation(table).definitions.push(code);
    else facts.relation(table).onWrite.push({ ways: RULE_EVENTS[event], code });
  }
  const addExpression = (table: string, policy: boolean, access: () => SqlAccess) => {
    const code = lazyCode(access);
    facts.relation(table).onWrite.push({ ways: policy ? ANY_WRITE : INSERT | UPDATE, code });
    if (policy) facts.relation(table).onRead.push(code);
  };
  for (const [table, routine, policy] of rows.expressions) addExpression(table, policy, () => accessCalling(routine));
  for (const [table, tree, policy] of rows.settings) addExpression(table, policy, () => accessSetting(tree));
}

/** Adds the partitions and foreign keys, by which a write passes from one table to another. */
function addLinks(facts: CatalogFacts, rows: CatalogRows): void {
  for (const [parent, child] of rows.partitions) {
    facts.relation(parent).partitions.add(comparableName(child));
    facts.relation(child).parents.add(comparableName(parent));
  }
  for (const [parent, child, columns, referenced, onDelete, onUpdate] of rows.references) {
    const actions = { onDelete: DELETE_ACTIONS[onDelete] ?? 0, onUpdate: onUpdate in DELETE_ACTIONS };
    facts.addReference(parent, { child, columns, referenced, ...actions });
  }
}

function readerOf(stamped: readonly string[], puritySql: string): CatalogReader {
  const stampSql = stampSqlOf(stamped);
  const sql = catalogSql(stampSql, puritySql);
  return {
    stampSql,
    async read(query) {
      const [{ catalog }] = await query(sql);
      const rows: CatalogRows = JSON.parse(catalog as string);
      return { stamp: rows.stamp, facts: () => factsOf(rows) };
    },
  };
}

export const postgresCatalog = readerOf(STAMPED_CATALOGS, 'null');
export const postgresPurityCatalog = readerOf([...STAMPED_CATALOGS, ...PURITY_CATALOGS], PURITY_SQL);
