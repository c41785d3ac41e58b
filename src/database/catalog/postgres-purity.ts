// The part of PostgreSQL's catalog that only the option `handWritten` needs, and that is not read without it.
import { comparableName } from '../../base/sql-types.ts';
import { FIRST_USER_OID, oneLine } from '../postgres/quoting.ts';
import type { PurityFacts } from './catalog-facts.ts';

const USER_DEFINED = `oid >= ${FIRST_USER_OID}`;
/** Arrays and the types of rows are left out, as every table has one of each. */
const SCALAR_TYPES = `typrelid = 0 and typcategory <> 'A'`;

export const PURITY_CATALOGS = [
  `pg_operator where ${USER_DEFINED}`,
  `pg_cast where ${USER_DEFINED}`,
  `pg_type where ${USER_DEFINED} and ${SCALAR_TYPES}`,
];

/** An implicit cast, or one to JSON, can run in any statement. It gets the empty symbol, which is part of any other. */
export const PURITY_SQL = oneLine(`json_build_object(
  'mutable', array(select distinct proname from pg_proc where ${USER_DEFINED}
    and (provolatile <> 'i' or proargdefaults::text ~ 'EXPR|SQLVALUEFUNCTION|COERCEVIAIO')),
  'aggregates', array(select distinct jsonb_build_array(a.proname, p.proname) from pg_aggregate
    join pg_proc a on a.oid = aggfnoid and a.${USER_DEFINED}
    join pg_proc p on p.oid in (aggtransfn, aggfinalfn, aggcombinefn, aggmtransfn, aggminvtransfn, aggmfinalfn)),
  'operators', array(
    select jsonb_build_array(oprname, proname) from pg_operator o join pg_proc p on p.oid = oprcode
    where o.${USER_DEFINED}
    union select jsonb_build_array(
      case when castcontext = 'i' or casttarget = 'json'::regtype then '' else '::' end, proname)
    from pg_cast c join pg_proc p on p.oid = castfunc where c.${USER_DEFINED}),
  'plainTypes', array(select typname from pg_type join pg_proc p on p.oid = typinput where ${SCALAR_TYPES}
    group by 1 having bool_and(typtype = 'e' or (typtype = 'b' and provolatile = 'i'))),
  'hidden', array(select relname from pg_class where relnamespace = to_regnamespace('public')
    and relkind in ('r', 'p', 'v', 'm', 'f') and not pg_table_is_visible(oid)))`);

export interface PurityRows extends Pick<PurityFacts, 'aggregates' | 'operators'> {
  mutable: string[];
  plainTypes: string[];
  hidden: string[];
}

export const purityOf = ({ mutable, aggregates, operators, plainTypes, hidden }: PurityRows): PurityFacts => ({
  mutable: new Set(mutable.map(comparableName)),
  aggregates: aggregates.map(([name, step]) => [comparableName(name), comparableName(step)]),
  operators,
  plainTypes: new Set(plainTypes),
  hidden: new Set(hidden),
});
