// Writes a definition's `up` and `down`. Each is one `DO` statement, so it happens whole or not at all, inside a
// transaction or outside one.
import { unique } from '../../../base/lists.ts';
import { quoteLiteral, regclassName, tableOidSql } from '../../../database/postgres/quoting.ts';
import { COUNTER_PREFIX, MIGRATION_MARK, SHARED_PREFIX } from '../../../database/reserved-names.ts';
import { raiseIfNaN } from './actual-values.ts';
import { APPLY_PARTS } from './apply.ts';
import { addColumnCounters, backfillColumns } from './columns.ts';
import { DELTA_FIELDS } from './deltas.ts';
import { shortenPlan } from './foreign-keys.ts';
import { addKeyLocks, needsKeyLocks } from './key-locks.ts';
import { addLedgerCounters, backfillLedger } from './ledger.ts';
import { RENAME_LEDGER_WITH_OWNER } from './ledger-table.ts';
import { DefinitionNames, FAMILY_LENGTH } from './names.ts';
import { addProgressTable, findPendingSignatures, readableSignatures } from './online.ts';
import { DefinitionParts, LINK_PARTS, partsAsJsonb, regclassOf, serverParts } from './parts.ts';
import {
  type CounterPlan,
  type CounterSlot,
  columnSlots,
  counterNamesArray,
  type DefinitionIdentity,
  hasLedger,
  ledgerSlots,
  ROW,
  signatureText,
  triggerTables,
} from './plan.ts';
import { addChains, backfillLocks } from './propagate.ts';
import { ADD_READY_FUNCTIONS, addReadyCheck, READY_PARTS } from './ready.ts';
import { addRecount, addRecountMarks } from './recount.ts';
import { LOCKING_VARIABLES, lockAheadBlock, lockAllTables } from './table-locks.ts';
import { commaList, joinLines, realTable, tableOid, textArray, usePart } from './text.ts';
import { TRIGGER_FUNCTION_PARTS } from './trigger-functions.ts';
import { addTriggers, TRIGGER_PARTS } from './triggers.ts';
import {
  DELETE_LEDGER_VALUES,
  DELETE_REMOVED_MEASURES,
  dropReplaced,
  FIND_REPLACED,
  FIND_TABLES_TO_LOCK,
  KEPT_FOR_NEXT_UP,
  KEPT_FOR_OLD_RELEASES,
} from './uninstall.ts';
import { addViews, VIEW_PARTS, viewRole } from './views.ts';

export interface MigrationOptions {
  /** `up` leaves the counting to `fill`, and both `up` and `down` wait only briefly at a time for their tables. */
  readonly online?: boolean | undefined;
  /** `down` only takes the triggers off, and leaves the ledger as it is. */
  readonly keep?: boolean | undefined;
  /** `up` stores the plan in the database, so that a later migration's `down` can be written from it. */
  readonly storesPlan?: boolean;
}

/**
 * Has `up` check that each raw SQL condition depends on its row alone. It builds a partial index with that condition on
 * an empty copy of the table, which PostgreSQL refuses unless the condition is immutable.
 */
function addImmutabilityChecks(parts: DefinitionParts): void {
  const copy = `${usePart('home')}.${ROW}`;
  for (const [i, { table, test }] of parts.plan.unproven.entries()) {
    parts.installStep(
      `0 proof ${i}`,
      `begin create table ${copy} (like ${realTable(table)}); create index on ${copy} ((1)) where ${test}; drop table ${copy};
  exception when invalid_object_definition or feature_not_supported then raise feature_not_supported using message =
    'A counter''s where depends on more than its row, such as the time zone. Use aggregates for it.'; end`,
    );
  }
}

/** Collects the parts that are particular to this plan. `requiredKeys` tests the foreign keys of a shortened plan. */
function buildParts(
  plan: CounterPlan,
  names: DefinitionNames,
  online: boolean,
  requiredKeys?: string,
): DefinitionParts {
  const [parts, { owner }, hasColumns] = [new DefinitionParts(plan, names), plan, columnSlots(plan).length > 0];
  if (hasLedger(plan)) addLedgerCounters(parts);
  addReadyCheck(parts, requiredKeys, online ? readableSignatures(parts) : undefined);
  if (!owner) return parts;
  addViews(parts);
  addChains(parts, owner);
  if (hasColumns) for (const add of [addColumnCounters, addRecountMarks, addRecount]) add(parts, owner);
  if (needsKeyLocks(plan)) addKeyLocks(parts);
  if (plan.slots.some(({ decimal }) => decimal)) parts.set('checks', raiseIfNaN('fc_d.n - fc_d.n <> 0'));
  addImmutabilityChecks(parts);
  addTriggers(parts);
  const backfills = joinLines(
    backfillLocks(parts),
    hasColumns && backfillColumns(parts),
    hasLedger(plan) && backfillLedger(parts),
  );
  const backfillBlock = `declare tg_op text; fc_set text; fc_key text; begin ${usePart('current')}\n${backfills} end;`;
  if (online) addProgressTable(parts, owner, backfillBlock);
  else parts.installStep('4 fill', backfillBlock);
  return parts;
}

/**
 * An SQL expression for the definition's own parts, as `jsonb`. A plan that can be shortened has two sets, and `up`
 * chooses between them by whether the foreign keys exist when it runs.
 */
function ownPartsSql(plan: CounterPlan, names: DefinitionNames, online: boolean): string {
  const short = shortenPlan(plan);
  const long = buildParts(plan, names, online);
  if (!short) return `${partsAsJsonb(long.texts)} || ${serverParts(long)}`;
  const other = buildParts(short.plan, names, online, short.foreignKeysExist(tableOid));
  const partsWhere = (one: DefinitionParts, two: DefinitionParts, isShared: boolean) =>
    partsAsJsonb([...one.texts].filter(([key, text]) => (two.texts.get(key) === text) === isShared));
  return `${partsWhere(long, other, true)} || case when ${short.foreignKeysExist(tableOidSql)}
then ${partsWhere(other, long, false)} else ${partsWhere(long, other, false)} end || ${serverParts(long)}`;
}

const DELTA_TYPE_NAME = `home || '.${SHARED_PREFIX}entry'`;

/**
 * For `up`: creates the delta type if the schema lacks it, and stores the definition's parts as a comment in the body
 * of its function `parts()`. A dump keeps that, even one without comments.
 */
const STORE_PARTS = `if to_regtype(${DELTA_TYPE_NAME}) is null then
  execute format('create type %s.${SHARED_PREFIX}entry as ${DELTA_FIELDS}', home); end if;
execute format('create function %s.%sparts() returns void language sql as %L', home, mine,
  concat('-- ', own - array(select k from jsonb_object_keys(own) k where k ~ '^(own|step):')));`;

/** For `down`: drops the delta type once the schema's last definition has gone. */
const DROP_DELTA_TYPE = `if to_regtype(${DELTA_TYPE_NAME}) is not null and not exists (select from pg_proc where pronamespace = home and proname like '${COUNTER_PREFIX}%parts')
then execute 'drop type ' || ${DELTA_TYPE_NAME}; end if;`;

/** Wraps a block in a `DO` statement. Empty lines are taken out, because MikroORM splits a script at them. */
function doStatement(block: string): string {
  const code = ` /* ${MIGRATION_MARK} */ ${block} `;
  let n = 0;
  while (code.includes(`$fc${n}$`)) n++;
  return `do $fc${n}$${code.replace(/\n\s*\n/g, '\n')}$fc${n}$;`;
}

/**
 * Wraps the body of `up` or `down`. An advisory lock makes the migrations of one schema run one at a time. The
 * fragments of the body communicate through the variables that are declared here:
 * - `home`, `mine`, `family`: the schema, this definition's name prefix, and its owner's;
 * - `counters`, `columns`, `signatures`, `described`: arrays with an item for each slot;
 * - `shape`: a `format` string for the text of a signature;
 * - `root`, `ledger`, `kept`: the owner's table, its ledger, and this definition's counters in that ledger;
 * - `own`, `parts`: this definition's parts, and all those that will be linked;
 * - `olds`, `gone`: the prefixes and the stored parts of the definitions that this one replaces or removes;
 * - `others`: the stored parts of the definitions that stay; `kin`: the prefixes of all definitions of this owner.
 */
function migrationBlock({ schema, prefix, names }: DefinitionIdentity, body: string): string {
  return doStatement(`declare home regnamespace := to_regnamespace(quote_ident(${schema === undefined ? 'current_schema()' : quoteLiteral(schema)}));
  mine text := '${prefix}'; counters text[] := ${textArray(names)};
  family text := left(mine, ${FAMILY_LENGTH}); columns text[]; signatures text[]; described text[]; shape text; kept text[]; root regclass; ledger regclass;
  own jsonb; parts jsonb := '{}'; noted jsonb; gone jsonb[]; others jsonb[]; olds text[]; kin text[]; id text; code text; part text; sound boolean;
  ${LOCKING_VARIABLES}
begin perform pg_advisory_xact_lock(hashtextextended('${SHARED_PREFIX}', home::oid::int8));
${body} end`);
}

export const definitionIdentityOf = (plan: CounterPlan): DefinitionIdentity => ({
  schema: plan.schema,
  prefix: new DefinitionNames(plan).prefix,
  names: plan.slots.map(({ name }) => name),
});

/** The statement that installs a definition in place of those that share a counter with it, and counts its values. */
export function upSql(plan: CounterPlan, { online, storesPlan }: MigrationOptions = {}): string {
  const names = new DefinitionNames(plan);
  const each = (of: (slot: CounterSlot) => string) => textArray(plan.slots.map(of));
  const inLedger = plan.slots.flatMap(({ name, column }) => (column === undefined ? name : []));
  // `shape` is passed to `format`, so a `%` in a column's name must be doubled.
  const key = plan.owner?.key.map((name) => name.replaceAll('%', '%%'));
  const fillsLater = !!online && plan.chains.length > 0;
  const common = {
    ...READY_PARTS,
    ...(plan.owner && { ...VIEW_PARTS, ...TRIGGER_FUNCTION_PARTS, ...APPLY_PARTS, ...TRIGGER_PARTS }),
  };
  const body = joinLines(
    `/* This definition, in parts. {name} stands for all parts of that name in the schema, and {name,} for a list of them. */`,
    `tables := array[${commaList(triggerTables(plan).map(regclassOf))}]::regclass[]; root := tables[1]; kept := ${textArray(inLedger)};`,
    `columns := ${each(({ name, column }) => column ?? name)}; signatures := ${each(({ signature }) => signature)};`,
    `shape := ${quoteLiteral(signatureText(key, '%s'))}; described := ${each(({ description }) => description)};`,
    `own := jsonb_build_object('names', counters, 'measured', ${counterNamesArray(plan, ledgerSlots(plan))}, 'signatures', signatures)`,
    storesPlan && `|| jsonb_build_object('plan', ${quoteLiteral(JSON.stringify(plan))}::text)`,
    `|| ${ownPartsSql(plan, names, fillsLater)};`,
    plan.owner && hasLedger(plan) && RENAME_LEDGER_WITH_OWNER,
    '/* The rest is the same for every definition. */',
    `own := own || ${partsAsJsonb(Object.entries(common))};`,
    FIND_REPLACED,
    FIND_TABLES_TO_LOCK,
    lockAllTables('olds is not null', online),
    fillsLater && findPendingSignatures(plan, names.id),
    'parts := parts || own;',
    ADD_READY_FUNCTIONS,
    DELETE_REMOVED_MEASURES,
    dropReplaced(KEPT_FOR_OLD_RELEASES),
    STORE_PARTS,
    LINK_PARTS,
  );
  return migrationBlock(definitionIdentityOf(plan), body);
}

/** The statement that removes a definition, and links the schema's functions again from the definitions that stay. */
export function downSql(identity: DefinitionIdentity, { online, keep }: MigrationOptions = {}): string {
  const dropping = keep ? [dropReplaced(KEPT_FOR_NEXT_UP)] : [DELETE_LEDGER_VALUES, dropReplaced(), DROP_DELTA_TYPE];
  return migrationBlock(
    identity,
    joinLines(FIND_REPLACED, FIND_TABLES_TO_LOCK, lockAllTables('olds is not null', online), dropping, LINK_PARTS),
  );
}

/**
 * The first statement of a migration with several. It locks all that the `up` and `down` of these `plans` will need,
 * which includes the tables of the installed `others` that are linked to them. Without it, an earlier `ALTER` would
 * hold one table while `up` waits for another, and `up` could not release that table to let writers by.
 */
export function lockAheadSql(
  plans: readonly CounterPlan[],
  others: readonly CounterPlan[],
  { online }: MigrationOptions = {},
): string {
  const tablesIn = (plan: CounterPlan) => triggerTables(plan).map(regclassName);
  const ours = plans.flatMap((plan) => {
    const names = new DefinitionNames(plan);
    const views = triggerTables(plan).map((table) => SHARED_PREFIX + viewRole(names.tableTag(table)));
    return [...views, `${names.family}ledger`].map((name) => regclassName({ schema: plan.schema, name }));
  });
  const own = unique(plans.flatMap(tablesIn));
  const linked = new Set(own);
  // A loop over a set also visits the items that are added on the way, so this finds indirect links too.
  for (const table of linked) {
    for (const tables of others.map(tablesIn)) for (const one of tables.includes(table) ? tables : []) linked.add(one);
  }
  return doStatement(lockAheadBlock([...own, ...unique(ours)], [...linked].slice(own.length), online));
}
