// `up` and `down`. Each is one statement, so it happens whole or not at all, in a transaction or outside one.
import { literal, oidOf } from '../postgres/text.ts';
import { APPLYING } from './apply.ts';
import { COLLECTING } from './changes.ts';
import { addChains } from './climb.ts';
import { addColumns, fillColumns } from './columns.ts';
import { ENTRY_FIELDS } from './entries.ts';
import { shortened } from './foreign-keys.ts';
import { DROP_OLDER, FIND_OLDER, FORGET_VALUES, LOCK_TABLES, RETIRE_BROKEN } from './installed.ts';
import { addLedger, fillLedger } from './ledger.ts';
import { addLocks, needsLocks } from './locks.ts';
import { refuseNaN } from './measure.ts';
import { MIGRATION_MARK, Names, PREFIX, SHARED } from './names.ts';
import { foundParts, LINK, objectOf, Parts, regclassOf } from './parts.ts';
import { columnSlots, hasLedger, ledgerSlots, namesOf, type Plan, ROW, tablesOf } from './plan.ts';
import { addMarks, addRecount } from './recount.ts';
import { lines, list, tableOid, tableSql, textArray, use } from './text.ts';
import { addReady, addTriggers, TRIGGERS } from './triggers.ts';

/** Lets PostgreSQL refuse raw SQL that an index could not have. */
function addProofs(parts: Parts): void {
  const copy = `${use('home')}.${ROW}`;
  for (const [i, { table, test }] of parts.plan.unproven.entries()) {
    parts.step(
      `0 proof ${i}`,
      `begin create table ${copy} (like ${tableSql(table)}); create index on ${copy} ((1)) where ${test}; drop table ${copy};
  exception when invalid_object_definition or feature_not_supported then raise feature_not_supported using message =
    'A counter''s where depends on more than its row, such as the time zone. Use aggregates for it.'; end`,
    );
  }
}

function partsOf(plan: Plan, names: Names, relied?: string): Parts {
  const [parts, { owner }, hasColumns] = [new Parts(plan, names), plan, columnSlots(plan).length > 0];
  if (hasLedger(plan)) addLedger(parts);
  addReady(parts, relied);
  if (!owner) return parts;
  addChains(parts, owner);
  if (hasColumns) for (const add of [addColumns, addMarks, addRecount]) add(parts, owner);
  if (needsLocks(plan)) addLocks(parts);
  if (plan.slots.some(({ decimal }) => decimal)) parts.set('checks', refuseNaN('fc_d.n - fc_d.n <> 0'));
  addProofs(parts);
  addTriggers(parts);
  const filling = lines(hasColumns && fillColumns(parts), hasLedger(plan) && fillLedger(parts));
  parts.step('4 fill', `declare tg_op text; fc_set text; fc_key text; begin ${use('current')}\n${filling} end`);
  return parts;
}

/** The definition's own parts. Those that depend on a foreign key are chosen as `up` runs. */
function ownParts(plan: Plan, names: Names): string {
  const short = shortened(plan);
  const long = partsOf(plan, names);
  if (!short) return `${objectOf(long.texts)} || ${foundParts(long)}`;
  const other = partsOf(short.plan, names, short.relied(tableOid));
  const among = (one: Parts, two: Parts, isShared: boolean) =>
    objectOf([...one.texts].filter(([key, text]) => (two.texts.get(key) === text) === isShared));
  return `${among(long, other, true)} || case when ${short.relied(oidOf)}
then ${among(other, long, false)} else ${among(long, other, false)} end || ${foundParts(long)}`;
}

const ENTRY_TYPE = `home || '.${SHARED}entry'`;

const INSTALL = lines(
  RETIRE_BROKEN,
  FIND_OLDER,
  LOCK_TABLES,
  'parts := parts || own;',
  DROP_OLDER,
  `if to_regtype(${ENTRY_TYPE}) is null then
  execute format('create type %s.${SHARED}entry as ${ENTRY_FIELDS}', home); end if;
execute format('create function %s.%sparts() returns void language sql as %L', home, mine,
  concat('-- ', own - array(select k from jsonb_object_keys(own) k where k ~ '^(own|step):')));`,
  LINK,
);

const REMOVE = lines(
  FIND_OLDER,
  LOCK_TABLES,
  FORGET_VALUES,
  DROP_OLDER,
  `if to_regtype(${ENTRY_TYPE}) is not null and not exists (select from pg_proc where pronamespace = home and proname like '${PREFIX}%parts')
then execute 'drop type ' || ${ENTRY_TYPE}; end if;`,
  LINK,
);

/** Blocks for one schema take turns. MikroORM cuts a script at its empty lines. */
function block(plan: Plan, { own, family }: Names, body: string): string {
  const schema = plan.schema === undefined ? 'current_schema()' : literal(plan.schema);
  const code = ` /* ${MIGRATION_MARK} */ declare home regnamespace := to_regnamespace(quote_ident(${schema}));
  mine text := '${own}'; counters text[] := ${namesOf(plan, [...plan.slots.keys()])};
  family text := left(mine, ${family.length}); ledger regclass; kept text[] := '{}'; own jsonb; parts jsonb := '{}'; noted jsonb;
  gone jsonb[]; olds text[]; id text; code text; part text; tables regclass[]; one regclass;
  patience text := current_setting('lock_timeout'); began timestamptz := clock_timestamp(); turn timestamptz;
begin perform pg_advisory_xact_lock(hashtextextended('${SHARED}', home::oid::int8));
${body} end `;
  let n = 0;
  while (code.includes(`$fc${n}$`)) n++;
  return `do $fc${n}$${code.replace(/\n\s*\n/g, '\n')}$fc${n}$;`;
}

export function migrationOf(plan: Plan): { up: string; down: string } {
  const names = new Names(plan);
  const inLedger = plan.slots.flatMap(({ name, column }) => (column === undefined ? name : []));
  const up = lines(
    `/* This definition, in parts. {name} stands for all parts of that name in the schema, and {name,} for a list of them. */`,
    `tables := array[${list(tablesOf(plan).map(regclassOf))}]::regclass[]; kept := ${textArray(inLedger)};`,
    `own := jsonb_build_object('names', counters, 'measured', ${namesOf(plan, ledgerSlots(plan))}) || ${ownParts(plan, names)};`,
    '/* The rest is the same for every definition. */',
    plan.owner && `own := own || ${objectOf(Object.entries({ ...COLLECTING, ...APPLYING, ...TRIGGERS }))};`,
    INSTALL,
  );
  return { up: block(plan, names, up), down: block(plan, names, REMOVE) };
}
