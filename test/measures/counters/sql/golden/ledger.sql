do $fc0$ /* finder_cache_counters_v1_migration */ declare home regnamespace := to_regnamespace(quote_ident(current_schema()));
  mine text := 'finder_cache_counters_v1_edb2cd3b74_2cadf48a_'; counters text[] := array['held', 'visits']::text[];
  family text := left(mine, 36); columns text[]; signatures text[]; described text[]; shape text; kept text[]; root regclass; ledger regclass;
  own jsonb; parts jsonb := '{}'; noted jsonb; gone jsonb[]; others jsonb[]; olds text[]; kin text[]; id text; code text; part text; sound boolean;
  tables regclass[]; neighbours regclass[]; one regclass; patience text := current_setting('lock_timeout');
  began timestamptz := clock_timestamp(); turn timestamptz;
begin perform pg_advisory_xact_lock(hashtextextended('finder_cache_counters_v2_', home::oid::int8));
/* This definition, in parts. {name} stands for all parts of that name in the schema, and {name,} for a list of them. */
tables := array['"category"'::regclass, '"product"'::regclass]::regclass[]; root := tables[1]; kept := array['held', 'visits']::text[];
columns := array['held', 'visits']::text[]; signatures := array['426a4da4077e', '5533a1ca460f']::text[];
shape := '[["id"],[%s]]'; described := array[E'["held","ledger","count",null,["[\\"[{\\\\\\"down\\\\\\":[],\\\\\\"repeats\\\\\\":false,\\\\\\"table\\\\\\":[null,\\\\\\"product\\\\\\"],\\\\\\"tests\\\\\\":[[],null,null],\\\\\\"up\\\\\\":[\\\\\\"category_id\\\\\\"]}]\\",null,null,null]"]]', '["visits","manual","count",null,[]]']::text[];
own := jsonb_build_object('names', counters, 'measured', array['held']::text[], 'signatures', signatures)
|| jsonb_object(array[
'folding category', $$fc_rows := array(select ctid from {home}.finder_cache_counters_v1_edb2cd3b74_ledger l where l.k0 = new.k0 and l.name = new.name and settled is null for update skip locked);
  if cardinality(fc_rows) > 1 or new.amount = 0 then with gone as (delete from {home}.finder_cache_counters_v1_edb2cd3b74_ledger where ctid = any(fc_rows) returning amount)
    insert into {home}.finder_cache_counters_v1_edb2cd3b74_ledger select new.k0, new.name, sum(amount), true from gone having sum(amount) <> 0; end if;$$,
'own:finder_cache_counters_v1_edb2cd3b74_fold', $$() returns trigger security definer set search_path = {path,}, pg_temp set row_security = off set jit = off set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
declare fc_rows tid[]; begin
  if current_setting('transaction_isolation') = 'serializable' and random() > 0.1 or not exists (select from {home}.finder_cache_counters_v1_edb2cd3b74_ledger where ctid = new.ctid) then return null; end if;
  if current_setting('transaction_isolation') ^@ 'read' then {folding category} else begin {folding category} exception when serialization_failure then null; end; end if; return null; end$$,
'own:finder_cache_counters_v1_edb2cd3b74_2cadf48a_total', $$(fc_name text, fc_k0 {type category id}) returns numeric stable set search_path = {path,}, pg_temp set jit = off set enable_seqscan = off set enable_bitmapscan = off
begin return (select coalesce(sum(amount), 0) from {home}.finder_cache_counters_v1_edb2cd3b74_ledger l where l.k0 = fc_k0 and l.name = fc_name); end$$,
'step:2 owner', $$begin create or replace function {home}.finder_cache_counters_v1_edb2cd3b74_owner() returns regclass return {name category}::regclass;
  execute (select concat(string_agg(format(case privilege_type when 'SELECT' then 'grant select' else 'grant insert, update' end || ' on %s to %s', {quoted home} || '.finder_cache_counters_v1_edb2cd3b74_ledger', case grantee when 0 then 'public' else grantee::regrole::text end), ';'))
  from pg_class c, aclexplode(relacl) where c.oid = to_regclass({name category}) and privilege_type in ('SELECT', 'UPDATE') and (not relrowsecurity or grantee in (select oid from pg_roles where rolbypassrls))); end$$,
'step:1 ledger', $$begin if to_regclass({quoted home} || '.finder_cache_counters_v1_edb2cd3b74_ledger') is null then
  create table {home}.finder_cache_counters_v1_edb2cd3b74_ledger (k0 {collated category id} not null, name text not null, amount numeric not null, folded boolean not null default false, settled numeric);
  create index on {home}.finder_cache_counters_v1_edb2cd3b74_ledger (k0, name); create unique index on {home}.finder_cache_counters_v1_edb2cd3b74_ledger (k0, name) where settled is not null;
  alter table {home}.finder_cache_counters_v1_edb2cd3b74_ledger replica identity full;
  create constraint trigger finder_cache_counters_v1_edb2cd3b74_fold after insert on {home}.finder_cache_counters_v1_edb2cd3b74_ledger deferrable initially deferred for each row when (not new.folded and (new.amount = 0 or random() < 0.125::float8)) execute function {home}.finder_cache_counters_v1_edb2cd3b74_fold();
  execute (select concat(string_agg(format('revoke all on %s from %s', {quoted home} || '.finder_cache_counters_v1_edb2cd3b74_ledger', case grantee when 0 then 'public' else grantee::regrole::text end), ';'))
  from pg_class c, aclexplode(relacl) where c.oid = to_regclass({quoted home} || '.finder_cache_counters_v1_edb2cd3b74_ledger') and grantee <> relowner); end if; end$$,
'measured category:held', $$'held'$$, 'manual category:visits', $$'visits'$$,
'function:follow_category', $$() returns trigger security definer set search_path = {path,}, pg_temp set row_security = off set jit = off set enable_seqscan = off set enable_bitmapscan = off
declare fc_manual text[] := array[{manual category,}]::text[]; fc_measured text[] := array[{measured category,}]::text[];
  fc_old record := {shared}read_category(old); fc_new record := {shared}read_category(new); begin
  if tg_op = 'UPDATE' and fc_old._id = fc_new._id then return null; end if;
  if tg_op = 'INSERT' and current_setting('check_function_bodies') = 'off' then return null; end if;
  if tg_op <> 'DELETE' and cardinality(fc_manual) > 0 then delete from {home}.finder_cache_counters_v1_edb2cd3b74_ledger l where l.k0 = fc_new._id and name = any(fc_manual); end if;
  if tg_op = 'INSERT' then return null; end if;
  with gone as (delete from {home}.finder_cache_counters_v1_edb2cd3b74_ledger l where l.k0 = fc_old._id and (name = any(fc_manual) or name = any(fc_measured) and settled is not null) returning *)
  insert into {home}.finder_cache_counters_v1_edb2cd3b74_ledger select fc_old._id, name, amount, true, null::numeric from gone where name = any(fc_measured)
  union all select fc_old._id, unnest(fc_measured), 0, false, null
  union all select fc_new._id, name, amount, true, null from gone where tg_op = 'UPDATE' and name = any(fc_manual)
  union all select fc_new._id, name, 0, true, settled from gone where tg_op = 'UPDATE' and settled is not null
  on conflict (k0, name) where settled is not null do update set settled = excluded.settled;
  return null; end$$,
'sweep 95f6cba2', $$delete from {home}.finder_cache_counters_v1_edb2cd3b74_ledger l where name = any(array['visits']::text[]) and l.k0 is not null and not exists (select from {view category} o where o._id = l.k0);
  update {home}.finder_cache_counters_v1_edb2cd3b74_ledger l set settled = null where name = any(array['held']::text[]) and settled is not null and l.k0 is not null and not exists (select from {view category} o where o._id = l.k0);$$,
'truncated category:95f6cba2sweep', $${sweep 95f6cba2}$$,
'ledgers:95f6cba20', $$if (fc_d.t, fc_d.f) = ('category', 'held') then insert into {home}.finder_cache_counters_v1_edb2cd3b74_ledger values ((fc_d.k::json->>0)::{collated category id}, 'held', fc_d.n); end if;$$,
'mend 95f6cba2', $$declare fc_was pg_catalog.text := current_setting('row_security'); begin set local row_security = off;
  with finder_cache_gap as (select k0, name, sum(actual) as actual, sum(stored) as stored from (
    select k0, name, 0 as actual, amount as stored from {home}.finder_cache_counters_v1_edb2cd3b74_ledger l
    where name = any(array['held']::text[])
    union all select d.u0, x.name, coalesce(x.amount, 0), 0
    from (select u0, sum(v0) as v0 from (select r.u0, r.v0 as v0 from (select finder_cache_row._category_id as u0, 1 as v0 from {view product} finder_cache_row) r where r.u0 is not null) c group by u0) d, lateral (values ('held', d.v0)) x(name, amount)
  ) c group by k0, name having sum(actual) <> sum(stored)), finder_cache_added as (insert into {home}.finder_cache_counters_v1_edb2cd3b74_ledger select k0, name, actual - stored, true,
  case when tg_op is null and name not in (select name from {home}.finder_cache_counters_v1_edb2cd3b74_ledger group by name) then actual end from finder_cache_gap gap)
  select bool_or(actual - actual <> 0) into fc_set from finder_cache_gap gap; perform set_config('row_security', fc_was, true); end;$$,
'alone', $$if current_setting({open}) <> '.' then raise feature_not_supported using message =
  'A counted table cannot be truncated from within a write to another. Use delete there.'; end if;$$,
'truncated product:95f6cba2mend', $${alone} {mend 95f6cba2}$$,
'vouchers:95f6cba2', $$if wanted && array['426a4da4077e', '5533a1ca460f']::text[] then if (owner <> to_regclass({name category}) or exists (select from (values {tables 95f6cba2}) {broken})) is not true then
  known := known || array['426a4da4077e', '5533a1ca460f']::text[]; end if; end if;$$,
'probe:~', $$select {shared}vouch(array['426a4da4077e', '5533a1ca460f']::text[] || text 'filling', null)$$,
'cells category:_id', $$finder_cache_row."id"$$, 'cell names category:_id', $$_id$$,
'source category', $${in category}"category"$$, 'source name category', $${name category}$$,
'view category', $${shared}table_category$$, 'setup:table_category', $${viewing}$$,
'probe:category', $$select {cells category,} from {source category} finder_cache_row limit 0;$$,
'cells product:_category_id', $$finder_cache_row."category_id"$$, 'cell names product:_category_id', $$_category_id$$,
'source product', $${in product}"product"$$, 'source name product', $${name product}$$, 'view product', $${shared}table_product$$,
'setup:table_product', $${viewing}$$,
'probe:product', $$select {cells product,} from {source product} finder_cache_row limit 0;$$,
'feeds product:95f6cba20', $$('category', json_build_array(finder_cache_row._category_id)::text, 'held', 1)$$,
'counted product', $$--$$, 'function:flush_category', $${flush}$$, 'function:begin_product', $${begin}$$,
'function:end_product', $${end}$$, 'function:update_product', $${update}$$, 'function:row_product', $${row}$$,
'function:flush_product', $${flush}$$,
'tables 95f6cba2', $$(to_regclass({name category}), 'category', 'truncate follow'),
  (to_regclass({name product}), 'product', 'begin insert update delete row truncate')$$,
'tables', $${tables 95f6cba2}$$,
'step:4 fill', $$declare tg_op text; fc_set text; fc_key text; begin {current}
{mend 95f6cba2} {sweep 95f6cba2}  end;$$]::text[]) || (select jsonb_object_agg(key, replace(text, '{', '{{}')) from (
  select array['home', 'quoted home', 'scope', 'path:' || md5(p), 'path before:' || md5(p)],
    array[home::text, quote_literal(home), left(md5(home::text), 8), p, quote_literal(p || ',') || ' operator(pg_catalog.||)']
    from array_to_string(array(select quote_ident(unnest('pg_catalog'::name || current_schemas(false)))), ',') p
  union all select array['in ' || tag, 'name ' || tag], array[schema || '.', quote_literal(identity)]
    from (values ('category', '"category"'::regclass), ('product', '"product"'::regclass)) v(tag, r), pg_identify_object('pg_class'::regclass, r, 0)
  union all select array['type ' || tag, 'collated ' || tag, 'equals ' || tag], array[n,
    concat(n, ' collate ' || nullif(nullif(attcollation, 0), 100)::regcollation), coalesce(oprnamespace::regnamespace, 'pg_catalog')::text]
    from (values ('category id', '"category"'::regclass, 'id')) v(tag, r, c) join pg_attribute on (attrelid, attname) = (r, c::name)
    join pg_type d on d.oid = atttypid, coalesce(nullif(d.typbasetype, 0), d.oid) base
    join pg_type t on t.oid = case when base in (21, 23) then 20 else base end
    left join pg_operator on (oprname, oprleft, oprright) = ('=', t.oid, t.oid), format('%s.%I', t.typnamespace::regnamespace, t.typname) n
) f(keys, texts), unnest(keys, texts) u(key, text));
for id in select left(proname, -5) from pg_proc p join pg_depend on (classid, objid, refobjid) = (p.tableoid, p.oid, root::oid)
  where pronamespace = home and proname ~ '^finder_cache_counters_v1_.*owner$' and to_regclass(home || '.' || family || 'ledger') is null
loop execute format('alter table %1$s.%2$sledger rename to %3$sledger; alter function %1$s.%2$sfold rename to %3$sfold;
  alter trigger %2$sfold on %1$s.%3$sledger rename to %3$sfold; drop function %1$s.%2$sowner', home, id, family); end loop;
/* The rest is the same for every definition. */
own := own || jsonb_object(array[
'shared', $${home}.finder_cache_counters_v2_$$,
'function:vouch', $$(wanted text[], owner regclass) returns boolean stable set search_path = pg_catalog, pg_temp security definer
declare known text[] := '{{}filling}'; begin {vouchers} return wanted <@ known; end$$,
'ready', $$(signatures text, owner regclass) returns boolean stable set search_path = pg_catalog, pg_temp
declare wanted text[] := string_to_array(replace(signatures, %L, %L), ' '); begin if {shared}vouch(wanted, owner) then return true; end if;
  raise sqlstate '55000' using message = '%sready: ' || case when {shared}vouch(wanted || text 'filling', owner)
    then 'a counter is not filled yet' else 'the triggers are missing or out of date' end; end$$,
'viewing', $$declare ours text := {quoted home} || '.finder_cache_counters_v2_'; own text := ours || 'table_{self}'; style text := current_setting('datestyle'); virtual text;
begin if to_regclass(own) is not null then return; end if; set local datestyle = iso;
  create view {shared}table_{self} ({cell names {self},}) with (security_invoker) as select {cells {self},} from {source {self}} finder_cache_row;
  create view {shared}draft as select row({cells {self},})::{shared}table_{self} as cells from {source {self}} finder_cache_row, (select) t;
  execute format('create function %1$scells_{self}(finder_cache_row %2$s) returns %3$s stable language sql as %4$L;
    create function %1$sread_{self}(changed %2$s) returns %3$s stable language sql as %5$L', ours, {source name {self}}, own,
    substring(pg_get_viewdef(ours || 'draft') from 'SELECT .* AS cells'),
    format('select case %1$snamed(%2$L) when %3$L then %1$scells_{self}($1) else %1$srenamed($1, null::%2$s) end', ours, own, {shared}named(own)));
  drop view {shared}draft; perform set_config('datestyle', style, true);
  select attname into virtual from pg_rewrite r, pg_depend, pg_attribute
    where ev_class = own::regclass and (classid, objid, refobjid, refobjsubid) = (r.tableoid, r.oid, attrelid, attnum) and attgenerated = 'v';
  if found then raise feature_not_supported using message =
    format('A counter reads %I, a virtual column, which triggers cannot see. Make it stored, or use aggregates.', virtual); end if; end$$,
'function:named', $$(own regclass) returns text immutable set search_path = pg_catalog, pg_temp
begin return array(select attname from pg_rewrite r, pg_depend, pg_attribute
    where ev_class = own and (classid, objid, refobjid, refobjsubid) = (r.tableoid, r.oid, attrelid, attnum) order by attnum); end$$,
'function:renamed', $$(changed anycompatible, inout cells anyelement) stable set datestyle = iso
begin execute substring(pg_get_viewdef(pg_typeof(cells)::text) from '.* FROM ') || '(select ($1).*) finder_cache_row' into cells using changed; end$$,
'opening', $$fc_set := pg_catalog.set_config({open}, pg_catalog.textcat(coalesce(pg_catalog.current_setting({open}, true), ''), '.'), true);$$,
'entries', $$array[{feeds {self},}]::{shared}entry[]::text$$,
'fed', $$finder_cache_row, lateral (values {feeds {self},}) e(t, k, f, n)$$,
'signed', $$(select *, case tg_op when 'DELETE' then -1 else 1 end fc_n from (select ({shared}read_{self}(fc_changed.*)).* from fc_changed) t)$$,
'no jit', $$fc_set := (array[current_setting('jit'), set_config('jit', 'off', true)])[1];$$,
'start', $$() returns trigger security definer
declare fc_set pg_catalog.text; fc_path fc_set%type; fc_rows fc_set%type; fc_all {shared}entry[];
begin {counted {self}} if {storing} then return new; end if;
  fc_path := (array[pg_catalog.current_setting('search_path'), {own path}])[1];$$,
'begin', $$() returns trigger
declare fc_set pg_catalog.text; begin {counted {self}} if {storing} then return new; end if;
  {opening} return new; {owners {self}} end$$,
'end', $${start} fc_all := array(select (e.t, e.k, e.f, e.n * fc_n)::{shared}entry from {signed} {fed} where e.n <> 0 limit 2);
  if cardinality(fc_all) > 1 or strpos(fc_all[1].k, 'null') > 0 then {no jit} select array({net} {signed} {fed} {by owner}), set_config('jit', fc_set, true) into fc_all, fc_set; end if; return {shared}apply(fc_all, fc_rows, fc_path); end$$,
'update', $${start} {holds {self}}
  {no jit} select array({net} (select ({shared}read_{self}(fc_new.*)).*, 1 fc_n from fc_new union all select ({shared}read_{self}(fc_old.*)).*, -1 from fc_old) {fed} {by owner}), set_config('jit', fc_set, true) into fc_all, fc_set; return {shared}apply(fc_all, fc_rows, fc_path); end$$,
'row', $${start} declare finder_cache_row pg_catalog.record; begin if tg_op <> 'DELETE' then finder_cache_row := {shared}read_{self}(new); fc_rows := {entries}; end if;
  if tg_op <> 'INSERT' then {holds {self}} finder_cache_row := {shared}read_{self}(old); fc_rows := nullif(concat(fc_rows), {entries}) || chr(10) || '-' || {entries}; end if; end;
  if current_setting({open}, true) <> '' then if fc_rows <> '' then {enqueue} end if; fc_set := set_config('search_path', fc_path, true); return new; end if;
  {opening} return {shared}apply(fc_all, fc_rows, fc_path); {owners {self}} end$$,
'flush', $${start} if tg_op = 'TRUNCATE' then {opening}
  if pg_backend_pid() in (select pid from pg_stat_subscription) is not true then {current} {truncated {self}} end if;
  end if; return {shared}apply(fc_all, fc_rows, fc_path); {owners {self}} end$$,
'open', $$'finder_cache.open_{scope}'$$, 'queue', $$'finder_cache.queue_{scope}_'$$,
'own path', $$pg_catalog.set_config('search_path', {path before} 'pg_temp', true)$$,
'storing', $$pg_catalog.texteq(pg_catalog.current_setting('finder_cache.storing', true), pg_catalog.pg_trigger_depth()::pg_catalog.text)$$,
'net', $$select (e.t, e.k, e.f, sum(e.n * fc_n))::{shared}entry from$$,
'by owner', $$group by e.t, e.k, e.f having case when sum(e.n * fc_n) <> 0 then not e.k::jsonb @> 'null' end order by e.t collate "C", e.k::jsonb$$,
'enqueue', $$for fc_tier in 0..10 loop fc_rows := coalesce(current_setting({queue} || fc_tier::text, true), '') || (chr(10) || fc_rows);
  exit when set_config({queue} || fc_tier::text,
    case when octet_length(fc_rows) < 1024 << 2 * fc_tier then fc_rows else chr(10) end, true) <> chr(10); end loop;$$,
'undone', $$'A trigger on %s keeps the counters of the row %s from being stored. Have it let them change.'$$,
'planned once', $$set plan_cache_mode = force_generic_plan set enable_seqscan = off$$,
'plan afresh', $$set local plan_cache_mode = force_custom_plan;
  perform set_config('enable_seqscan', (fc_size > 100)::text, true);$$,
'function:apply', $$(fc_all {shared}entry[], fc_rows text, fc_path text) returns {shared}entry
declare fc_d {shared}entry; fc_sums jsonb; fc_missed {shared}entry[]; fc_stored boolean;
  fc_was text; fc_set text; fc_round int; fc_open text; fc_null {shared}entry;
begin
  if current_setting({open}, true) ^@ '..' then fc_open := substr(current_setting({open}), 2);
    if cardinality(fc_all) > 0 then fc_rows := fc_all; {enqueue} end if;
  else loop
    if fc_all[1].t ^@ '_' or fc_rows <> '' or current_setting({queue} || '0', true) <> '' then
      fc_all := {shared}resolve(fc_all, fc_rows); fc_rows := ''; fc_round := coalesce(fc_round, 0) + 1;
      if fc_round > 64 then raise triggered_data_change_violation using message = format({undone}, fc_d.t, fc_d.k); end if;
    end if;
    for fc_i in 1..coalesce(cardinality(fc_all), 0) loop
      fc_d := fc_all[fc_i]; fc_sums[fc_d.f] := to_jsonb(fc_d.n); {checks} {ledgers}
      continue when fc_d.k = fc_all[fc_i + 1].k and fc_d.t = fc_all[fc_i + 1].t;
      {stores} fc_sums := null;
    end loop;
    exit when (fc_missed is not null or current_setting({queue} || '0', true) <> '') is not true; fc_all := fc_missed; fc_missed := null;
  end loop; end if;
  fc_set := set_config({open}, coalesce(fc_open, ''), true) || set_config('search_path', fc_path, true); return fc_null;
end$$,
'function:resolve', $$(fc_all {shared}entry[], fc_rows text) returns {shared}entry[] set search_path = {path,}, pg_temp set row_security = off set jit = off {planned once}
declare fc_marked {shared}entry[]; fc_size int;
begin
  for fc_tier in 0..10 loop exit when concat(current_setting({queue} || fc_tier, true)) = '';
    fc_rows := concat(fc_rows, current_setting({queue} || fc_tier), set_config({queue} || fc_tier, '', true)); end loop;
  if fc_rows <> '' then fc_all := array({net} (select ltrim(line, '-')::{shared}entry[], count(*) * (1 - 2 * (line ^@ '-')::int)
    from string_to_table(fc_rows, chr(10)) line where line <> '' group by line union all select fc_all, 1) l(each, fc_n), unnest(each) e {by owner}); end if;
  fc_size := cardinality(fc_all); {climb}
  if fc_all[1].t ^@ '_recount' then {plan afresh} {locks} {recounts}
    fc_all := array({net} (select *, 1 fc_n from unnest(fc_all) where not t ^@ '_') e {by owner}); end if;
  return fc_all;
end$$,
'current', $$if not current_setting('transaction_isolation') ^@ 'read' then declare fc_id bigint := pg_snapshot_xmin(pg_current_snapshot())::text; begin
  while pg_visible_in_snapshot(fc_id::text::xid8, pg_current_snapshot()) or pg_xact_status(fc_id::text::xid8) <> 'committed'
  loop fc_id := fc_id + 1; end loop; raise serialization_failure using message =
    'Counters cannot be counted afresh, as others have committed since this transaction began. Use read committed.';
  exception when invalid_parameter_value then null; end; end if;$$,
'broken', $$v(root, tag, roles), lateral (select array_agg(split_part(tgname, '_', 5))
    || case when bool_or(tgoldtable is not null and tgfoid::regproc::text ~ 'finder_cache_counters_v2_flush') then null else array['row'] end from pg_trigger where tgrelid = root
    and tgname like 'finder_cache_counters_v2_%{scope}' and tgenabled in ('O', 'A')) t(has) where not has @> string_to_array(roles, ' ')$$,
'triggers', $$select tgrelid id, tgname, tgenabled, substring(proname from '^finder_cache_counters_v2_[a-z]+_(.*)') tag
  from pg_trigger join pg_proc p on p.oid = tgfoid where pronamespace = {quoted home}::regnamespace and tgparentid = 0$$,
'step:3 triggers', $$declare t record; made text[]; spare text[]; begin
  for t in with recursive f(id, root, tag, roles) as (select r, * from (values {tables}) v(r)
      union select inhrelid, root, tag, roles from pg_inherits, f where inhparent = id)
    select *, format('finder_cache_counters_v2_%s_{scope}', role) as name, relkind = 'p' or relhassubclass or id in (select inhrelid from pg_inherits)
      or current_setting('server_version_num')::int <@ int4multirange(int4range(0, 150016), '[160000,160012)', '[170000,170008)', '[180000,180002)') as by_row
    from f join pg_class c on c.oid = id, (values ('begin', 'begin', 'before insert or update or delete on %1$s'), ('truncate', 'flush', 'after truncate on %1$s'),
      ('insert', 'end', 'after insert on %1$s referencing new table fc_changed'), ('delete', 'end', 'after delete on %1$s referencing old table fc_changed'),
      ('update', 'update', 'after update on %1$s referencing new table fc_new old table fc_old'), ('row', 'row', 'after insert or update or delete on %1$s for each row'),
      ('guard', 'guard', 'before insert or update on %1$s for each row'), ('follow', 'follow', 'after insert or update or delete on %1$s for each row')) r(role, routine, event)
    where strpos(roles, role) > 0 and not (event ~ 'row' and relispartition and id <> root)
  loop made := made || concat(t.id::oid, t.tag, '{scope}');
    if row_security_active(t.id) then raise insufficient_privilege using message =
      format('Counters need every row of %s, and row-level security applies to this role. Run up as its owner.', t.id); end if;
    continue when t.role = 'truncate' and exists (select from ({triggers}) o where (id, tgname, tag, tgenabled) = (t.id, t.name, t.tag, 'A'));
    if t.role = 'row' and not t.by_row then spare := spare || concat(t.id::oid, t.name); continue; end if;
    execute format(concat('create or replace trigger %2$s ', t.event, ' execute function %3$s.finder_cache_counters_v2_%s_%s();',
        case t.role when 'truncate' then 'alter table only %1$s enable always trigger %2$s' end),
      t.id, t.name, {quoted home}, case when t.by_row and t.routine in ('end', 'update') then 'flush' else t.routine end, t.tag);
  end loop;
  for t in select * from ({triggers}) o join (values {tables}) v(root, tag) using (tag)
    where concat(id, tag, right(tgname, 8)) <> all(made) or concat(id, tgname) = any(spare)
  loop execute format('drop trigger %I on %s', t.tgname, t.id::regclass); end loop; end$$]::text[]);
ledger := to_regclass(home || '.' || family || 'ledger');
for id, noted in select prefix, note from (select left(proname, -5), case when proname ~ 'parts$' then substr(prosrc, 4)::jsonb else coalesce(obj_description(oid, 'pg_proc')::jsonb, jsonb_build_object('names', array(select concat(m[1], m[2])
    from pg_proc s, regexp_matches(s.prosrc, '^new."(.*)" :=|[[ ]''([^'']*)''[],]', 'gn') m
    where s.pronamespace = p.pronamespace and s.proname ~ (left(p.proname, -5) || '(guard|follow)')))) end
  from pg_proc p where pronamespace = home and proname ^@ 'finder_cache_counters_v1_' and (proname ~ 'parts$' or proargnames[1] = 'fc_signature')) d(prefix, note) loop
  if id ^@ family then kin := kin || id; end if;
  if id = mine or id ^@ family and jsonb_exists_any(noted->'names', counters || case when noted->'measured' is null then columns end)
  then olds := olds || id; gone := gone || noted;
  elsif noted->'signatures' is not null then begin code := '{probe}'; loop part := substring(code from '[{]([[:alnum:]_ ]+,*)[}]'); exit when part is null;
    code := replace(code, '{' || part || '}', concat((select string_agg(value, case when part like '%,' then ', ' else ' ' end
      order by key collate "C") from jsonb_each_text(noted) where split_part(key, ':', 1) = rtrim(part, ','))));
  end loop; code := replace(code, '{}', '');
    execute code into sound; if sound then parts := parts || noted; others := others || noted; end if; raise undefined_object;
  exception when undefined_object or undefined_column or undefined_table or undefined_function or invalid_schema_name or data_exception then null; end; end if;
end loop;
tables := array(select unnest(tables) union select oid from pg_class where relnamespace = home and relkind = 'v' and jsonb_build_object('setup:' || substr(relname, 26), '{viewing}') <@ any(gone || own)
  union select tgrelid from pg_trigger join pg_proc p on p.oid = tgfoid where pronamespace = home and (proname ^@ any(olds) or jsonb_build_object('function:' || substr(proname, 26), '{flush}') <@ any(gone)) order by 1) || ledger;
neighbours := array(with recursive linked(key) as (select jsonb_object_keys(unnest(gone)) union select jsonb_object_keys(note)
    from linked, unnest(others) note where key ^@ 'function:flush' and jsonb_exists(note, key))
  select tgrelid from pg_trigger join pg_proc p on p.oid = tgfoid where pronamespace = home and proname ^@ 'finder_cache_counters_v2_flush' and 'function:' || substr(proname, 26) in (table linked) except select unnest(tables));
tables := tables || neighbours;
loop turn := clock_timestamp() + least(current_setting('deadlock_timeout')::interval / 2, nullif(patience, '0')::interval);
  begin foreach one in array array_remove(tables, null) loop
    perform set_config('lock_timeout', greatest(1, 1000 * extract(epoch from turn - clock_timestamp()))::int::text, true);
    execute format(case when (select relkind from pg_class where oid = one) = 'v' then 'alter view %s set (security_invoker)'
      else 'lock table %s in %s exclusive mode' end, one, case when olds is not null and one <> all(neighbours) then 'access' end); end loop; exit;
  exception when lock_not_available then
    if patience <> '0' and clock_timestamp() - began > patience::interval then raise; end if;
    tables := one || array_remove(tables, one); perform pg_sleep(0.05); end;
end loop; perform set_config('lock_timeout', patience, true);
parts := parts || own;
parts := parts || (select jsonb_object_agg('own:' || prefix || 'ready', (select format(own->>'ready',
    left(encode(sha256(convert_to(format(shape, string_agg(text, ',' order by place)), 'UTF8')), 'hex'), 16), concat(string_agg(signature, ' ')), prefix)
  from unnest(counters, columns, signatures, described) with ordinality s(name, col, signature, text, place)
  where jsonb_exists_any(note->'names', array[name, col])))
  from unnest(olds || mine, gone || own) o(prefix, note) where note = own or prefix <> mine and note->'signatures' is null);
kept := array(select jsonb_array_elements_text(unnest(gone)->'measured') except select unnest(kept));
if ledger is not null and kept <> '{}' then execute format('delete from %s where name = any($1)', ledger) using kept; end if;
for code in select statement from (select 1, relname, 'function:claim', null, format('set constraints %s.%I immediate', home, conname)
    from pg_constraint join pg_class c on c.oid = conrelid where relnamespace = home and contype = 't'
  union select 2, relname, case when relkind = 'r' then 'function:claim' when relkind = 'v' and jsonb_build_object('setup:' || substr(relname, 26), '{viewing}') <@ any(gone || own) then null else 'setup:' || substr(relname, 26) end,
    null, format('drop %s %s cascade', case relkind when 'r' then 'table' else 'view' end, oid::regclass) from pg_class where relnamespace = home and relkind in ('r', 'v')
  union select 3, proname, 'function:' || substr(proname, 26), proargnames[1], format('drop function %s cascade', oid::regprocedure)
    from pg_proc where pronamespace = home and proname !~ '^finder_cache_counters_v2_(read|cells)_'
) o(place, name, key, first, statement) where name ^@ any(olds) and (not name ^@ mine and (name ~ 'total$' or first = 'signatures')) is not true
  or name ^@ 'finder_cache_counters_v2_' and parts->key is null or name ^@ 'finder_cache_counters_v1_' and first = 'signature' order by place loop execute code; end loop;
if to_regtype(home || '.finder_cache_counters_v2_entry') is null then
  execute format('create type %s.finder_cache_counters_v2_entry as (t text, k text, f text, n numeric)', home); end if;
execute format('create function %s.%sparts() returns void language sql as %L', home, mine,
  concat('-- ', own - array(select k from jsonb_object_keys(own) k where k ~ '^(own|step):')));
for id, code in select * from jsonb_each_text(parts) where key ~ '^(function|own|setup|step):' order by key collate "C" loop
  parts['self'] := to_jsonb(substring(id from ':[a-z]+_(.*)')); loop part := substring(code from '[{]([[:alnum:]_ ]+,*)[}]'); exit when part is null;
    code := replace(code, '{' || part || '}', concat((select string_agg(value, case when part like '%,' then ', ' else ' ' end
      order by key collate "C") from jsonb_each_text(parts) where split_part(key, ':', 1) = rtrim(part, ','))));
  end loop; code := replace(code, '{}', '');
  part := home || '.' || replace(replace(id, 'function:', 'finder_cache_counters_v2_'), 'own:', '');
  execute case when id ~ '^(setup|step)' then format('do %L', code) else format('create or replace function %s%s language plpgsql as %L; ' ||
    case when id ~ '^own.*(ready|total)|:vouch' then 'grant execute on function %1$s to public' else 'revoke all on function %1$s from %4$s' end,
    part, split_part(code, chr(10), 1), substr(code, strpos(code, chr(10))), concat_ws(', ', 'public', (select string_agg(grantee::regrole::text, ', ') from pg_default_acl, aclexplode(defaclacl)
      where defaclobjtype = 'f' and grantee <> 0 and grantee::regrole::text <> quote_ident(current_user)))) end;
end loop; end $fc0$;
