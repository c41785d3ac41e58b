// `up` and `down`. Each is one statement, so it happens whole or not at all, in a transaction or outside one.
import { unique } from '../../../base/lists.ts';
import { literal, oidOf, regclass } from '../../../database/postgres/text.ts';
import { COUNTER_PREFIX, MIGRATION_MARK, SHARED_PREFIX } from '../../../database/reserved-names.ts';
import { APPLYING } from './apply.ts';
import { COLLECTING } from './changes.ts';
import { addChains, fillLocks } from './climb.ts';
import { addColumns, fillColumns } from './columns.ts';
import { ENTRY_FIELDS } from './entries.ts';
import { shortened } from './foreign-keys.ts';
import {
  dropOlder,
  FIND_OLDER,
  FIND_TABLES,
  FOR_NEXT_UP,
  FOR_OLD_RELEASES,
  FORGET_MEASURED,
  FORGET_VALUES,
} from './installed.ts';
import { addLedger, fillLedger } from './ledger.ts';
import { FOLLOW_RENAME } from './ledger-table.ts';
import { addLocks, needsLocks } from './locks.ts';
import { refuseNaN } from './measure.ts';
import { FAMILY_LENGTH, Names } from './names.ts';
import { addProgress, filledSignatures, findPending } from './online.ts';
import { foundParts, LINK, objectOf, Parts, regclassOf } from './parts.ts';
import {
  columnSlots,
  hasLedger,
  type Identity,
  ledgerSlots,
  namesOf,
  type Plan,
  ROW,
  type Slot,
  shapeOf,
  tablesOf,
} from './plan.ts';
import { addVoucher, MAKE_READY, VOUCHING } from './ready.ts';
import { addMarks, addRecount } from './recount.ts';
import { LOCKING_VARIABLES, lockAhead, lockTables } from './table-locks.ts';
import { lines, list, tableItself, tableOid, textArray, use } from './text.ts';
import { addTriggers, TRIGGERS } from './triggers.ts';
import { addViews, VIEWING, viewRole } from './views.ts';

export interface MigrationOptions {
  /** `up` counts nothing, and neither waits long for a table. */
  readonly online?: boolean | undefined;
  /** `down` only switches the definition off, and leaves the ledger as it is. */
  readonly keep?: boolean | undefined;
  /** `up` stores the plan, from which a later migration's `down` is written. */
  readonly notesPlan?: boolean;
}

/** Lets PostgreSQL refuse raw SQL that an index could not have. */
function addProofs(parts: Parts): void {
  const copy = `${use('home')}.${ROW}`;
  for (const [i, { table, test }] of parts.plan.unproven.entries()) {
    parts.step(
      `0 proof ${i}`,
      `begin create table ${copy} (like ${tableItself(table)}); create index on ${copy} ((1)) where ${test}; drop table ${copy};
  exception when invalid_object_definition or feature_not_supported then raise feature_not_supported using message =
    'A counter''s where depends on more than its row, such as the time zone. Use aggregates for it.'; end`,
    );
  }
}

function partsOf(plan: Plan, names: Names, online: boolean, relied?: string): Parts {
  const [parts, { owner }, hasColumns] = [new Parts(plan, names), plan, columnSlots(plan).length > 0];
  if (hasLedger(plan)) addLedger(parts);
  addVoucher(parts, relied, online ? filledSignatures(parts) : undefined);
  if (!owner) return parts;
  addViews(parts);
  addChains(parts, owner);
  if (hasColumns) for (const add of [addColumns, addMarks, addRecount]) add(parts, owner);
  if (needsLocks(plan)) addLocks(parts);
  if (plan.slots.some(({ decimal }) => decimal)) parts.set('checks', refuseNaN('fc_d.n - fc_d.n <> 0'));
  addProofs(parts);
  addTriggers(parts);
  const filling = lines(fillLocks(parts), hasColumns && fillColumns(parts), hasLedger(plan) && fillLedger(parts));
  const counting = `declare tg_op text; fc_set text; fc_key text; begin ${use('current')}\n${filling} end;`;
  if (online) addProgress(parts, owner, counting);
  else parts.step('4 fill', counting);
  return parts;
}

/** The definition's own parts. Those that depend on a foreign key are chosen as `up` runs. */
function ownParts(plan: Plan, names: Names, online: boolean): string {
  const short = shortened(plan);
  const long = partsOf(plan, names, online);
  if (!short) return `${objectOf(long.texts)} || ${foundParts(long)}`;
  const other = partsOf(short.plan, names, online, short.relied(tableOid));
  const among = (one: Parts, two: Parts, isShared: boolean) =>
    objectOf([...one.texts].filter(([key, text]) => (two.texts.get(key) === text) === isShared));
  return `${among(long, other, true)} || case when ${short.relied(oidOf)}
then ${among(other, long, false)} else ${among(long, other, false)} end || ${foundParts(long)}`;
}

const ENTRY_TYPE = `home || '.${SHARED_PREFIX}entry'`;

const STORE = `if to_regtype(${ENTRY_TYPE}) is null then
  execute format('create type %s.${SHARED_PREFIX}entry as ${ENTRY_FIELDS}', home); end if;
execute format('create function %s.%sparts() returns void language sql as %L', home, mine,
  concat('-- ', own - array(select k from jsonb_object_keys(own) k where k ~ '^(own|step):')));`;

const DROP_TYPE = `if to_regtype(${ENTRY_TYPE}) is not null and not exists (select from pg_proc where pronamespace = home and proname like '${COUNTER_PREFIX}%parts')
then execute 'drop type ' || ${ENTRY_TYPE}; end if;`;

/** MikroORM cuts a script at its empty lines. */
function statementOf(block: string): string {
  const code = ` /* ${MIGRATION_MARK} */ ${block} `;
  let n = 0;
  while (code.includes(`$fc${n}$`)) n++;
  return `do $fc${n}$${code.replace(/\n\s*\n/g, '\n')}$fc${n}$;`;
}

/** Blocks for one schema take turns. */
function blockFor({ schema, prefix, names }: Identity, body: string): string {
  return statementOf(`declare home regnamespace := to_regnamespace(quote_ident(${schema === undefined ? 'current_schema()' : literal(schema)}));
  mine text := '${prefix}'; counters text[] := ${textArray(names)};
  family text := left(mine, ${FAMILY_LENGTH}); columns text[]; signatures text[]; described text[]; shape text; kept text[]; root regclass; ledger regclass;
  own jsonb; parts jsonb := '{}'; noted jsonb; gone jsonb[]; others jsonb[]; olds text[]; kin text[]; id text; code text; part text; sound boolean;
  ${LOCKING_VARIABLES}
begin perform pg_advisory_xact_lock(hashtextextended('${SHARED_PREFIX}', home::oid::int8));
${body} end`);
}

export const identityOf = (plan: Plan): Identity => ({
  schema: plan.schema,
  prefix: new Names(plan).own,
  names: plan.slots.map(({ name }) => name),
});

export function upOf(plan: Plan, { online, notesPlan }: MigrationOptions = {}): string {
  const names = new Names(plan);
  const each = (of: (slot: Slot) => string) => textArray(plan.slots.map(of));
  const inLedger = plan.slots.flatMap(({ name, column }) => (column === undefined ? name : []));
  // `shape` is for `format`.
  const key = plan.owner?.key.map((name) => name.replaceAll('%', '%%'));
  const fillsLater = !!online && plan.chains.length > 0;
  const common = { ...VOUCHING, ...(plan.owner && { ...VIEWING, ...COLLECTING, ...APPLYING, ...TRIGGERS }) };
  const body = lines(
    `/* This definition, in parts. {name} stands for all parts of that name in the schema, and {name,} for a list of them. */`,
    `tables := array[${list(tablesOf(plan).map(regclassOf))}]::regclass[]; root := tables[1]; kept := ${textArray(inLedger)};`,
    `columns := ${each(({ name, column }) => column ?? name)}; signatures := ${each(({ signature }) => signature)};`,
    `shape := ${literal(shapeOf(key, '%s'))}; described := ${each(({ description }) => description)};`,
    `own := jsonb_build_object('names', counters, 'measured', ${namesOf(plan, ledgerSlots(plan))}, 'signatures', signatures)`,
    notesPlan && `|| jsonb_build_object('plan', ${literal(JSON.stringify(plan))}::text)`,
    `|| ${ownParts(plan, names, fillsLater)};`,
    plan.owner && hasLedger(plan) && FOLLOW_RENAME,
    '/* The rest is the same for every definition. */',
    `own := own || ${objectOf(Object.entries(common))};`,
    FIND_OLDER,
    FIND_TABLES,
    lockTables('olds is not null', online),
    fillsLater && findPending(plan, names.id),
    'parts := parts || own;',
    MAKE_READY,
    FORGET_MEASURED,
    dropOlder(FOR_OLD_RELEASES),
    STORE,
    LINK,
  );
  return blockFor(identityOf(plan), body);
}

export function downOf(identity: Identity, { online, keep }: MigrationOptions = {}): string {
  const dropping = keep ? [dropOlder(FOR_NEXT_UP)] : [FORGET_VALUES, dropOlder(), DROP_TYPE];
  return blockFor(identity, lines(FIND_OLDER, FIND_TABLES, lockTables('olds is not null', online), dropping, LINK));
}

/**
 * Takes all that the `up` and `down` of these `plans` will need, beside the `others` that are installed.
 * An `ALTER` before those would hold one table, and could not give way.
 */
export function lockingOf(plans: readonly Plan[], others: readonly Plan[], { online }: MigrationOptions = {}): string {
  const tablesIn = (plan: Plan) => tablesOf(plan).map(regclass);
  const ours = plans.flatMap((plan) => {
    const names = new Names(plan);
    const views = tablesOf(plan).map((table) => SHARED_PREFIX + viewRole(names.table(table)));
    return [...views, `${names.family}ledger`].map((name) => regclass({ schema: plan.schema, name }));
  });
  const own = unique(plans.flatMap(tablesIn));
  const linked = new Set(own);
  // A set's loop also visits what is added on the way.
  for (const table of linked) {
    for (const tables of others.map(tablesIn)) for (const one of tables.includes(table) ? tables : []) linked.add(one);
  }
  return statementOf(lockAhead([...own, ...unique(ours)], [...linked].slice(own.length), online));
}
