do $fc0$ /* finder_cache_counters_v1_migration */ declare home regnamespace := to_regnamespace(quote_ident(current_schema()));
  mine text := 'finder_cache_counters_v1_edb2cd3b74_5be92c21_'; counters text[] := array['revenue']::text[];
  family text := left(mine, 36); columns text[]; signatures text[]; described text[]; shape text; kept text[]; root regclass; ledger regclass;
  own jsonb; parts jsonb := '{}'; noted jsonb; gone jsonb[]; others jsonb[]; olds text[]; kin text[]; id text; code text; part text; sound boolean;
  tables regclass[]; neighbours regclass[]; one regclass; patience text := current_setting('lock_timeout');
  began timestamptz := clock_timestamp(); turn timestamptz;
begin perform pg_advisory_xact_lock(hashtextextended('finder_cache_counters_v2_', home::oid::int8));
/* This definition, in parts. {name} stands for all parts of that name in the schema, and {name,} for a list of them. */
tables := array['"category"'::regclass, '"product"'::regclass, '"sale"'::regclass]::regclass[]; root := tables[1]; kept := array[]::text[];
columns := array['revenue']::text[]; signatures := array['89ad43e33a8e']::text[];
shape := '[["id"],[%s]]'; described := array[E'["revenue","column","sum","revenue",["[\\"[{\\\\\\"down\\\\\\":[\\\\\\"id\\\\\\"],\\\\\\"repeats\\\\\\":false,\\\\\\"table\\\\\\":[null,\\\\\\"product\\\\\\"],\\\\\\"tests\\\\\\":[[],null,null],\\\\\\"up\\\\\\":[\\\\\\"category_id\\\\\\"]},{\\\\\\"down\\\\\\":[],\\\\\\"repeats\\\\\\":false,\\\\\\"table\\\\\\":[null,\\\\\\"sale\\\\\\"],\\\\\\"tests\\\\\\":[[],null,null],\\\\\\"up\\\\\\":[\\\\\\"product_id\\\\\\"]}]\\",null,[\\"total\\"],null]"]]']::text[];
own := jsonb_build_object('names', counters, 'measured', array[]::text[], 'signatures', signatures)
|| jsonb_object(array[
'vouchers:8d334e6b', $$if wanted && array['89ad43e33a8e']::text[] then if (owner <> to_regclass({name category}) or exists (select from (values {tables 8d334e6b}) {broken})) is not true then
  known := known || array['89ad43e33a8e']::text[]; end if; end if;$$,
'probe:~', $$select {shared}vouch(array['89ad43e33a8e']::text[] || text 'filling', null)$$,
'cells category:_id', $$finder_cache_row."id"$$, 'cell names category:_id', $$_id$$,
'cells category:_revenue', $$finder_cache_row."revenue"$$, 'cell names category:_revenue', $$_revenue$$,
'source category', $${in category}"category"$$, 'source name category', $${name category}$$,
'view category', $${shared}table_category$$, 'setup:table_category', $${viewing}$$,
'probe:category', $$select {cells category,} from {source category} finder_cache_row limit 0;$$,
'cells product:_category_id', $$finder_cache_row."category_id"$$, 'cell names product:_category_id', $$_category_id$$,
'cells product:_id', $$finder_cache_row."id"$$, 'cell names product:_id', $$_id$$, 'source product', $${in product}"product"$$,
'source name product', $${name product}$$, 'view product', $${shared}table_product$$, 'setup:table_product', $${viewing}$$,
'probe:product', $$select {cells product,} from {source product} finder_cache_row limit 0;$$,
'cells sale:_product_id', $$finder_cache_row."product_id"$$, 'cell names sale:_product_id', $$_product_id$$,
'cells sale:_x4df5e2a8d2', $$"finder_cache_row"."total"$$, 'cell names sale:_x4df5e2a8d2', $$_x4df5e2a8d2$$,
'source sale', $${in sale}"sale"$$, 'source name sale', $${name sale}$$, 'view sale', $${shared}table_sale$$,
'setup:table_sale', $${viewing}$$, 'probe:sale', $$select {cells sale,} from {source sale} finder_cache_row limit 0;$$,
'feeds product:links_climb 5a64a7fa', $$('_climb 5a64a7fa', json_build_array(finder_cache_row._id, json_build_array(finder_cache_row._category_id))::text, '_link', 1)$$,
'vouched _climb 5a64a7fa:86bcfd1c', $$and exists (select from pg_constraint where conrelid = to_regclass({name sale}) and contype = 'f' and convalidated and not condeferrable
  and pg_get_constraintdef(oid) ^@ format('FOREIGN KEY (%I) REFERENCES %s(%I)', 'product_id', to_regclass({name product}), 'id'))$$,
'joints:99_climb 5a64a7fa', $$if strpos(fc_due, '_climb 5a64a7fa') > 0 then fc_due := fc_due || 'category';
  select array_agg(e) filter (where t = '_climb 5a64a7fa' and not f ^@ '_'), array_agg(e) filter (where t = '_climb 5a64a7fa' and f = '_link'),
    array_agg(e) filter (where t = '_climb 5a64a7fa' and f = '_link'), array_agg(e) filter (where t <> '_climb 5a64a7fa'), bool_or(n < 0 and f ^@ '_')
    into fc_below, fc_links, fc_keys, fc_all, fc_lost from unnest(fc_all) e;
  fc_ids := array(select distinct hash_record_extended(row((e.k::json->>0)::{collated product id}), 16548105) from unnest(fc_below || fc_links) e order by 1);
  fc_sure := case when coalesce(fc_links, fc_keys) is null then {shared}pass(fc_ids, fc_last) else {shared}claim(fc_ids, fc_last) end and fc_sure;
  if fc_below is not null then fc_all := fc_all || array(select ('category', json_build_array(c.u0)::text, e.f, e.n)::{shared}entry from unnest(fc_below) e,
    lateral (select * from (select finder_cache_row._category_id as u0, finder_cache_row._id as d0 from {view product} finder_cache_row) c where c.d0 = (e.k::json->>0)::{collated product id} and c.u0 is not null offset 0) c); end if;
  if fc_keys is not null and fc_links is not null then if true {vouched _climb 5a64a7fa} then
    fc_links := case when fc_lost then (select array_agg(e) from unnest(fc_links) e where ((e.k::json->>0)::{collated product id})
      not in (select (e.k::json->>0)::{collated product id} from unnest(fc_keys) e group by (e.k::json->>0)::{collated product id} having sum(n) > 0)) end;
  end if; end if;
  if fc_links is not null then {plan afresh} fc_all := fc_all || array(with fc_net as (select (e.k::json->>0)::{collated product id} as d0, (e.k::json->1->>0)::{collated category id} as u0, sum(n) as n
      from unnest(fc_links) e where (e.k::json->1->>0)::{collated category id} is not null group by d0, u0)
    select ('category', json_build_array(c.u0)::text, e.f, -c.n * e.n)::{shared}entry from fc_net c join unnest(fc_below) e on c.d0 = (e.k::json->>0)::{collated product id} {below _climb 5a64a7fa}); {plan once} end if;
  if fc_lost and (fc_sure or fc_last) then {plan afresh} fc_ids := array(select hash_record_extended(row((e.k::json->>0)::{collated product id}), 16548105) from unnest(fc_keys) e
    where not exists (select from {view product} t where t._id = (e.k::json->>0)::{collated product id}) {unused _climb 5a64a7fa}); {plan once} delete from {shared}locks where id = any(fc_ids); end if;
end if;$$,
'below _climb 5a64a7fa:8d334e6b0', $$union all select unnest(array[('category', json_build_array(c.u0)::text, 'revenue', sum(c.n * r.v0))]::{shared}entry[]) from fc_net c
  join (select finder_cache_row._product_id as u0, finder_cache_row._x4df5e2a8d2 as v0 from {view sale} finder_cache_row) r on r.u0 = c.d0 group by c.u0$$,
'unused _climb 5a64a7fa:86bcfd1c', $$and not exists (select from {view sale} t where t._product_id = (e.k::json->>0)::{collated product id})$$,
'plan once', $$set local plan_cache_mode = force_generic_plan; set local enable_seqscan = off;$$,
'function:climb', $$(fc_start {shared}entry[]) returns {shared}entry[] {planned once}
declare fc_all {shared}entry[]; fc_below {shared}entry[]; fc_links {shared}entry[]; fc_keys {shared}entry[]; fc_ids int8[];
  fc_size int := cardinality(fc_start); fc_due text; fc_last boolean; fc_sure boolean; fc_lost boolean;
begin
  foreach fc_last in array array[false, true] loop
    fc_all := fc_start; fc_due := fc_all::text; fc_sure := true; {joints}
    exit when fc_sure or fc_last; {plan afresh} {locks} {plan once}
  end loop;
  return array({net} (select *, 1 fc_n from unnest(fc_all)) e {by owner});
end$$,
'climb', $$if fc_all[1].t ^@ '_climb' then fc_all := {shared}climb(fc_all); end if;$$,
'feeds sale:8d334e6b0', $$('_climb 5a64a7fa', json_build_array(finder_cache_row._product_id)::text, 'revenue', finder_cache_row._x4df5e2a8d2::numeric)$$,
'counted product', $$--$$, 'counted sale', $$--$$, 'fields category:8d334e6b', $$'revenue'$$,
'columns category:8d334e6b', $$_revenue$$,
'values category:8d334e6b', $$coalesce(o._revenue, 0) operator(pg_catalog.+) coalesce(fc_sums['revenue']::numeric, 0)$$,
'is category', $$o._id operator({equals category id}.=) pg_catalog.json_array_element_text(fc_d.k::pg_catalog.json, 0)::{type category id}$$,
'holds category', $$fc_set := set_config('finder_cache.storing', coalesce(nullif(current_setting('finder_cache.storing', true), ''), 'done'), true);$$,
'stores:category', $$if fc_d.t = 'category' and jsonb_exists_any(fc_sums, array[{fields category,}]) then
  fc_was := (array[coalesce(nullif(current_setting('finder_cache.storing', true), ''), 'done'), 
    set_config('finder_cache.storing', (pg_trigger_depth() + 1)::text, true), set_config('search_path', fc_path, true)])[1];
  update {view category} o set ({columns category,}) = row({values category,}) where {is category}
    and pg_catalog.set_config('finder_cache.wanted_{scope}', array[{values category,}]::numeric[]::pg_catalog.text, true) is not null
    returning pg_catalog.array_eq(array[{columns category,}]::numeric[], pg_catalog.current_setting('finder_cache.wanted_{scope}')::numeric[]) into fc_stored;
  fc_path := (array[pg_catalog.current_setting('search_path'), {own path}, pg_catalog.set_config('finder_cache.storing', fc_was, true)])[1];
  if fc_stored is not true then
    fc_missed := fc_missed || array(select ('_recount category', fc_d.k, f, 1)::{shared}entry from jsonb_object_keys(fc_sums) f);
  end if; end if;$$,
'kept category:8d334e6b', $$new."revenue" := coalesce(old."revenue", 0);$$,
'function:guard_category', $$() returns trigger
begin if {storing} is not true then begin {kept category}
  exception when undefined_column then null; end; end if; return new; end$$,
'vouched 8d334e6b', $$exists (select from pg_constraint where conrelid = to_regclass({name product}) and contype = 'f' and convalidated and not condeferrable
  and pg_get_constraintdef(oid) ^@ format('FOREIGN KEY (%I) REFERENCES %s(%I)', 'category_id', to_regclass({name category}), 'id'))$$,
'feeds category:8d334e6b', $$('_recount category', json_build_array(finder_cache_row._id, concat_ws(' ', finder_cache_row._revenue))::text, 'revenue', 
  (({storing} or tg_op = 'INSERT' and finder_cache_row._revenue = 0 and {vouched 8d334e6b}) is not true)::int)$$,
'reach 8d334e6b', $$fc_all := fc_all || array(select ('_recount category', json_build_array(o._id)::text, 'revenue', 1)::{shared}entry from {view category} o);$$,
'naming category', $$update {in category}"category" set "revenue" = 0;$$, 'truncated category:8d334e6b', $${reach 8d334e6b}$$,
'owners category:category', $${naming category}$$, 'truncated product:8d334e6b', $${reach 8d334e6b}$$,
'owners product:category', $${naming category}$$, 'truncated sale:8d334e6b', $${reach 8d334e6b}$$,
'owners sale:category', $${naming category}$$, 'key category', $$(e.k::json->>0)::{collated category id}$$,
'lock category', $$perform from {view category} o where (o._id) in (select {key category} from unnest(fc_all) e
  where t in ('category', '_recount category') and f in ({fields category,})) order by jsonb_build_array(o._id) for no key update;$$,
'locks:category', $${lock category}$$,
'recounts:8d334e6b', $$fc_marked := array(select e from unnest(fc_all) e where t = '_recount category' and f in ('revenue'));
  if cardinality(fc_marked) > 0 then if not ({vouched 8d334e6b}) then
    perform {shared}claim(array(select distinct hash_record_extended(row({key category}), 15577805) & 1048575 from unnest(fc_marked) e order by 1), false); {lock category} end if;
  fc_all := fc_all || array(with finder_cache_gap as materialized (select o._id as k0, o._revenue as s0, coalesce(a.v0, 0) as v0 from {view category} o
  left join (select u0, sum(v0) as v0 from (select r.u0, r.v0 as v0 from (select a.u0, b.v0 from (select finder_cache_row._category_id as u0, finder_cache_row._id as d0 from {view product} finder_cache_row) a join (select finder_cache_row._product_id as u0, finder_cache_row._x4df5e2a8d2 as v0 from {view sale} finder_cache_row) b on a.d0 = b.u0) r where (r.u0) in (select {key category} from unnest(fc_marked) e)) c group by u0) a
  on o._id = a.u0 where row(o._revenue) is distinct from row(coalesce(a.v0, 0)) and (o._id) in (select {key category} from unnest(fc_marked) e))
  select unnest(array[('category', json_build_array(k0)::text, 'revenue', v0 - coalesce(s0, 0))]::{shared}entry[]) from finder_cache_gap gap union all
  select (t, k, f, -n)::{shared}entry from unnest(fc_all) e where t = 'category' and f in ('revenue') and ({key category}) in (select {key category} from unnest(fc_marked) e)); end if;$$,
'function:claim', $$(fc_ids int8[], fc_last boolean) returns boolean set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
declare fc_new boolean; begin
  with t as (insert into {shared}locks (id) select unnest(fc_ids) on conflict (id) do update set known = true returning known) select not bool_or(known) into fc_new from t;
  if fc_last then delete from {shared}locks where id = any(fc_ids); insert into {shared}locks (id) select unnest(fc_ids); end if;
  return fc_new and current_setting('transaction_isolation') ^@ 'read'; end$$,
'function:pass', $$(fc_ids int8[], fc_last boolean) returns boolean set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
declare fc_id int8; begin
  foreach fc_id in array fc_ids loop loop
    if concat(current_setting('finder_cache.storing', true)) = '' then perform from {shared}locks where id = fc_id for share;
    elsif fc_last then perform from {shared}locks where id = fc_id for key share;
    else perform from {shared}locks where id = fc_id for share skip locked; if not found then return false; end if; end if;
    exit when found; insert into {shared}locks (id) values (fc_id) on conflict do nothing; exit when found;
  end loop; end loop;
  insert into {shared}traces select unnest(fc_ids); return true; end$$,
'function:admit', $$() returns trigger security definer set search_path = pg_catalog, pg_temp
begin return case when not exists (select from {shared}locks where id = new.id) then new end; end$$,
'function:prune', $$() returns trigger security definer set search_path = {path,}, pg_temp set row_security = off set jit = off set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
declare fc_rows tid[]; begin
  if current_setting('transaction_isolation') = 'serializable' and random() > 0.1 or not exists (select from {shared}traces where ctid = new.ctid) then return null; end if;
  if current_setting('transaction_isolation') ^@ 'read' then delete from {shared}traces where ctid = any(array(select ctid from {shared}traces where id = new.id and ctid <> new.ctid for update skip locked)); else begin delete from {shared}traces where ctid = any(array(select ctid from {shared}traces where id = new.id and ctid <> new.ctid for update skip locked)); exception when serialization_failure then null; end; end if; return null; end$$,
'step:1 locks', $$begin if not exists (select from pg_class where relname = 'finder_cache_counters_v2_locks' and relnamespace = {quoted home}::regnamespace) then
  create table {shared}locks (id int8 primary key, known boolean not null default false);
  create trigger finder_cache_counters_v2_admit before insert on {shared}locks for each row when (pg_trigger_depth() = 0 and current_setting('check_function_bodies') = 'off') execute function {shared}admit();
  create table {shared}traces (id int8 not null references {shared}locks on delete cascade); create index on {shared}traces (id);
  alter table {shared}traces replica identity full;
  create constraint trigger finder_cache_counters_v2_prune after insert on {shared}traces deferrable initially deferred for each row when (random() < 0.125::float8) execute function {shared}prune(); end if; end$$,
'checks', $$if fc_d.n - fc_d.n <> 0 then raise numeric_value_out_of_range using message = 'A counter cannot add up NaN or infinity. Store null or a number.'; end if;$$,
'function:begin_category', $${begin}$$, 'function:end_category', $${end}$$, 'function:update_category', $${update}$$,
'function:row_category', $${row}$$, 'function:flush_category', $${flush}$$, 'function:begin_product', $${begin}$$,
'function:end_product', $${end}$$, 'function:update_product', $${update}$$, 'function:row_product', $${row}$$,
'function:flush_product', $${flush}$$, 'function:begin_sale', $${begin}$$, 'function:end_sale', $${end}$$,
'function:update_sale', $${update}$$, 'function:row_sale', $${row}$$, 'function:flush_sale', $${flush}$$,
'tables 8d334e6b', $$(to_regclass({name category}), 'category', 'begin insert update delete row truncate guard'),
  (to_regclass({name product}), 'product', 'begin insert update delete row truncate'),
  (to_regclass({name sale}), 'sale', 'begin insert update delete row truncate')$$,
'tables', $${tables 8d334e6b}$$,
'step:4 fill', $$declare tg_op text; fc_set text; fc_key text; begin {current}
insert into {shared}locks (id) select hash_record_extended(row(finder_cache_row._id), 16548105) from {view product} finder_cache_row where finder_cache_row._id is not null on conflict do nothing;
perform set_config('finder_cache.storing', (pg_trigger_depth() + 1)::text, true);
with finder_cache_gap as materialized (select o._id as k0, o._revenue as s0, coalesce(a.v0, 0) as v0 from {view category} o
  left join (select u0, sum(v0) as v0 from (select r.u0, r.v0 as v0 from (select a.u0, b.v0 from (select finder_cache_row._category_id as u0, finder_cache_row._id as d0 from {view product} finder_cache_row) a join (select finder_cache_row._product_id as u0, finder_cache_row._x4df5e2a8d2 as v0 from {view sale} finder_cache_row) b on a.d0 = b.u0) r where r.u0 is not null) c group by u0) a
  on o._id = a.u0 where row(o._revenue) is distinct from row(coalesce(a.v0, 0))),
  finder_cache_updated as (update {view category} o set (_revenue) = row(gap.v0) from finder_cache_gap gap where o._id = gap.k0
  returning gap.*, row(o._revenue) = row(gap.v0) as taken)
select (select json_build_array(k0)::text from finder_cache_gap gap except select json_build_array(k0)::text from (select * from finder_cache_updated where taken) mended limit 1), bool_or(v0 - v0 <> 0) into fc_key, fc_set from finder_cache_gap gap;
if fc_key <> '' then raise triggered_data_change_violation using message = format({undone}, 'category', fc_key); end if;
perform set_config('finder_cache.storing', 'done', true); if fc_set::boolean then raise numeric_value_out_of_range using message = 'A counter cannot add up NaN or infinity. Store null or a number.'; end if; end;$$]::text[]) || (select jsonb_object_agg(key, replace(text, '{', '{{}')) from (
  select array['home', 'quoted home', 'scope', 'path:' || md5(p), 'path before:' || md5(p)],
    array[home::text, quote_literal(home), left(md5(home::text), 8), p, quote_literal(p || ',') || ' operator(pg_catalog.||)']
    from array_to_string(array(select quote_ident(unnest('pg_catalog'::name || current_schemas(false)))), ',') p
  union all select array['in ' || tag, 'name ' || tag], array[schema || '.', quote_literal(identity)]
    from (values ('category', '"category"'::regclass), ('product', '"product"'::regclass), ('sale', '"sale"'::regclass)) v(tag, r), pg_identify_object('pg_class'::regclass, r, 0)
  union all select array['type ' || tag, 'collated ' || tag, 'equals ' || tag], array[n,
    concat(n, ' collate ' || nullif(nullif(attcollation, 0), 100)::regcollation), coalesce(oprnamespace::regnamespace, 'pg_catalog')::text]
    from (values ('product id', '"product"'::regclass, 'id'), ('category id', '"category"'::regclass, 'id')) v(tag, r, c) join pg_attribute on (attrelid, attname) = (r, c::name)
    join pg_type d on d.oid = atttypid, coalesce(nullif(d.typbasetype, 0), d.oid) base
    join pg_type t on t.oid = case when base in (21, 23) then 20 else base end
    left join pg_operator on (oprname, oprleft, oprright) = ('=', t.oid, t.oid), format('%s.%I', t.typnamespace::regnamespace, t.typname) n
) f(keys, texts), unnest(keys, texts) u(key, text));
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
