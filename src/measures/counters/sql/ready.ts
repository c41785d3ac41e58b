// Each statement that uses counters first checks that they are installed as its process defines them. It calls its own
// definition's `ready`, which passes the counters' signatures to the schema's `vouch`, and raises an error unless that
// confirms them all. `ready` stays when its definition is replaced, so an old release can go on reading the counters
// that have not changed.
import { quoteLiteral, regclassName, tableOidSql } from '../../../database/postgres/quoting.ts';
import { SHARED_PREFIX } from '../../../database/reserved-names.ts';
import type { DefinitionNames } from './names.ts';
import type { DefinitionParts } from './parts.ts';
import type { CounterPlan } from './plan.ts';
import { sharedName, tableOid, textArray, usePart } from './text.ts';

/** `object_not_in_prerequisite_state`, which `ready` raises. */
export const NOT_READY_SQLSTATE = '55000';
/** A caller adds this word to its signatures if it accepts counters that `fill` has not finished. */
export const ACCEPT_UNFILLED = 'filling';
/** The end of `ready`'s error for a counter that is installed, but not filled yet. */
export const UNFILLED_MESSAGE = 'a counter is not filled yet';

/** The name of the first parameter of a version 2 `ready`, by which the catalog tells it from one of version 1. */
export const READY_V2_PARAMETER = 'signatures';

const READY_TRAITS = 'returns boolean stable set search_path = pg_catalog, pg_temp';

/**
 * The parts that are the same for every definition. `ready` is a `format` string, which `ADD_READY_FUNCTIONS`
 * completes.
 */
export const READY_PARTS = {
  shared: `${usePart('home')}.${SHARED_PREFIX}`,
  'function:vouch': `(wanted text[], owner regclass) ${READY_TRAITS} security definer
declare known text[] := '{${ACCEPT_UNFILLED}}'; begin ${usePart('vouchers')} return wanted <@ known; end`,
  ready: `(${READY_V2_PARAMETER} text, owner regclass) ${READY_TRAITS}
declare wanted text[] := string_to_array(replace(${READY_V2_PARAMETER}, %L, %L), ' '); begin if ${sharedName('vouch')}(wanted, owner) then return true; end if;
  raise sqlstate '${NOT_READY_SQLSTATE}' using message = '%sready: ' || case when ${sharedName('vouch')}(wanted || text '${ACCEPT_UNFILLED}', owner)
    then '${UNFILLED_MESSAGE}' else 'the triggers are missing or out of date' end; end`,
};

/**
 * For `up`: a `from` and `where` that give, as `s`, the counters that this definition shares with the one in `note`.
 */
export const COMMON_SLOTS = `unnest(counters, columns, signatures, described) with ordinality s(name, col, signature, text, place)
  where jsonb_exists_any(note->'names', array[name, col])`;

/**
 * For `up`: the signature of a definition with just the `COMMON_SLOTS`. A release that knows only version 1 asks by it.
 */
export const COMMON_SIGNATURE = `left(encode(sha256(convert_to(format(shape, string_agg(text, ',' order by place)), 'UTF8')), 'hex'), 16)`;

/**
 * For `up`: adds a `ready` for this definition, and a new one for each definition of version 1 that it replaces. Each
 * also accepts the `COMMON_SIGNATURE`, which it translates to those of the counters.
 */
export const ADD_READY_FUNCTIONS = `parts := parts || (select jsonb_object_agg('own:' || prefix || 'ready', (select format(own->>'ready',
    ${COMMON_SIGNATURE}, concat(string_agg(signature, ' ')), prefix)
  from ${COMMON_SLOTS}))
  from unnest(olds || mine, gone || own) o(prefix, note) where note = own or prefix <> mine and note->'signatures' is null);`;

/**
 * Adds this definition's piece of `vouch`. It confirms the signatures only if no trigger is dropped or disabled, and
 * the caller's owner table is the one that has the triggers, which under another search path it may not be.
 * `requiredKeys` tests the foreign keys of a shortened plan. After an online `up`, `readable` gives the signatures to
 * confirm.
 */
export function addReadyCheck(
  parts: DefinitionParts,
  requiredKeys: string | undefined,
  readable: string | undefined,
): void {
  const { plan, names } = parts;
  const all = textArray(plan.slots.map(({ signature }) => signature));
  const faults = plan.owner && [
    `owner <> ${tableOid(plan.owner.table)}`,
    `exists (select from (values ${usePart(`tables ${names.id}`)}) ${usePart('broken')})`,
    ...(requiredKeys ? [`not (${requiredKeys})`] : []),
  ];
  const confirm = `known := known || ${readable ?? all};`;
  const checked = faults ? `if (${faults.join(' or ')}) is not true then\n  ${confirm} end if;` : confirm;
  parts.add('vouchers', `if wanted && ${all} then ${checked} end if;`);
  parts.set('probe:~', `select ${sharedName('vouch')}(${all} || text '${ACCEPT_UNFILLED}', null)`);
}

/**
 * The call of `ready` in a statement that we send. A `ready` of version 1 gets the whole definition's signature
 * instead.
 */
export function readyCallSql(plan: CounterPlan, names: DefinitionNames, signatures: readonly string[]): string {
  const routine = quoteLiteral(regclassName({ schema: plan.schema, name: `${names.prefix}ready` }));
  const argument = `case when pg_get_function_arguments(to_regproc(${routine})) ^@ '${READY_V2_PARAMETER}' then '${signatures.join(' ')}' else '${plan.signature}' end`;
  return `${names.objectName('ready')}(${argument}, ${plan.owner ? tableOidSql(plan.owner.table) : 'null'})`;
}
