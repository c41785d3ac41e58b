// The functions by which each read makes sure of its counters. A process calls its own definition's `ready`, which
// outlives that definition and asks the schema's `vouch`. So an old release goes on reading what has not changed.
import { quoteLiteral, regclassName, tableOidSql } from '../../../database/postgres/quoting.ts';
import { SHARED_PREFIX } from '../../../database/reserved-names.ts';
import type { DefinitionNames } from './names.ts';
import type { DefinitionParts } from './parts.ts';
import type { CounterPlan } from './plan.ts';
import { sharedName, tableOid, textArray, usePart } from './text.ts';

/** SQLSTATE object_not_in_prerequisite_state. */
export const NOT_READY_SQLSTATE = '55000';
/** Among the signatures that are asked for, it says that the caller takes unfilled counters too. */
export const ACCEPT_UNFILLED = 'filling';
/** Ends the message for a counter that is in place, and not yet filled. */
export const UNFILLED_MESSAGE = 'a counter is not filled yet';

/** Only a `ready` that takes each counter's signature has this name for its first parameter. */
export const READY_V2_PARAMETER = 'signatures';

const READY_TRAITS = 'returns boolean stable set search_path = pg_catalog, pg_temp';

/** The parts that are the same for every definition. `ready` is for `format`: see `MAKE_READY`. */
export const READY_PARTS = {
  shared: `${usePart('home')}.${SHARED_PREFIX}`,
  'function:vouch': `(wanted text[], owner regclass) ${READY_TRAITS} security definer
declare known text[] := '{${ACCEPT_UNFILLED}}'; begin ${usePart('vouchers')} return wanted <@ known; end`,
  ready: `(${READY_V2_PARAMETER} text, owner regclass) ${READY_TRAITS}
declare wanted text[] := string_to_array(replace(${READY_V2_PARAMETER}, %L, %L), ' '); begin if ${sharedName('vouch')}(wanted, owner) then return true; end if;
  raise sqlstate '${NOT_READY_SQLSTATE}' using message = '%sready: ' || case when ${sharedName('vouch')}(wanted || text '${ACCEPT_UNFILLED}', owner)
    then '${UNFILLED_MESSAGE}' else 'the triggers are missing or out of date' end; end`,
};

/** This definition's counters that the installed one with the `note` has too, as `s`. */
export const COMMON_SLOTS = `unnest(counters, columns, signatures, described) with ordinality s(name, col, signature, text, place)
  where jsonb_exists_any(note->'names', array[name, col])`;

/** The signature that a definition of just those would have. A release that knows only version 1 asks by it. */
export const COMMON_SIGNATURE = `left(encode(sha256(convert_to(format(shape, string_agg(text, ',' order by place)), 'UTF8')), 'hex'), 16)`;

/** For `up`: gives a `ready` to this definition, and to those of version 1 that it replaces. */
export const ADD_READY_FUNCTIONS = `parts := parts || (select jsonb_object_agg('own:' || prefix || 'ready', (select format(own->>'ready',
    ${COMMON_SIGNATURE}, concat(string_agg(signature, ' ')), prefix)
  from ${COMMON_SLOTS}))
  from unnest(olds || mine, gone || own) o(prefix, note) where note = own or prefix <> mine and note->'signatures' is null);`;

/**
 * No read can miss a dropped or disabled trigger. Under another search path, the caller's owners may not be those
 * that have them. `relied` tests foreign keys, and `filled` gives the signatures that can be read.
 */
export function addReadyCheck(parts: DefinitionParts, relied: string | undefined, filled: string | undefined): void {
  const { plan, names } = parts;
  const all = textArray(plan.slots.map(({ signature }) => signature));
  const faults = plan.owner && [
    `owner <> ${tableOid(plan.owner.table)}`,
    `exists (select from (values ${usePart(`tables ${names.id}`)}) ${usePart('broken')})`,
    ...(relied ? [`not (${relied})`] : []),
  ];
  const vouching = `known := known || ${filled ?? all};`;
  const checked = faults ? `if (${faults.join(' or ')}) is not true then\n  ${vouching} end if;` : vouching;
  parts.add('vouchers', `if wanted && ${all} then ${checked} end if;`);
  parts.set('probe:~', `select ${sharedName('vouch')}(${all} || text '${ACCEPT_UNFILLED}', null)`);
}

/** A test for a statement of this process. Version 1 knows only the signature of a whole definition. */
export function readyCallSql(plan: CounterPlan, names: DefinitionNames, signatures: readonly string[]): string {
  const routine = quoteLiteral(regclassName({ schema: plan.schema, name: `${names.prefix}ready` }));
  const asked = `case when pg_get_function_arguments(to_regproc(${routine})) ^@ '${READY_V2_PARAMETER}' then '${signatures.join(' ')}' else '${plan.signature}' end`;
  return `${names.objectName('ready')}(${asked}, ${plan.owner ? tableOidSql(plan.owner.table) : 'null'})`;
}
