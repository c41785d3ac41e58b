do $fc0$ /* finder_cache_counters_v1_migration */ declare home regnamespace := to_regnamespace(quote_ident(current_schema()));
  mine text := 'finder_cache_counters_v1_2a1073a6e6_638c9a56_'; counters text[] := array['productCount']::text[];
  family text := left(mine, 36); columns text[]; signatures text[]; described text[]; shape text; kept text[]; root regclass; ledger regclass;
  own jsonb; parts jsonb := '{}'; noted jsonb; gone jsonb[]; others jsonb[]; olds text[]; kin text[]; id text; code text; part text; sound boolean;
  tables regclass[]; neighbours regclass[]; one regclass; patience text := current_setting('lock_timeout');
  began timestamptz := clock_timestamp(); turn timestamptz;
begin perform pg_advisory_xact_lock(hashtextextended('finder_cache_counters_v2_', home::oid::int8));
/* This definition, in parts. {name} stands for all parts of that name in the schema, and {name,} for a list of them. */
tables := array['"tag"'::regclass, '"product_tags"'::regclass, '"product"'::regclass]::regclass[]; root := tables[1]; kept := array[]::text[];
columns := array['product_count']::text[]; signatures := array['6a37da67682f']::text[];
shape := '[["id"],[%s]]'; described := array[E'["productCount","column","count","product_count",["[\\"[{\\\\\\"down\\\\\\":[\\\\\\"product_id\\\\\\"],\\\\\\"repeats\\\\\\":false,\\\\\\"table\\\\\\":[null,\\\\\\"product_tags\\\\\\"],\\\\\\"tests\\\\\\":[[],null,null],\\\\\\"up\\\\\\":[\\\\\\"tag_id\\\\\\"]},{\\\\\\"down\\\\\\":[],\\\\\\"repeats\\\\\\":false,\\\\\\"table\\\\\\":[null,\\\\\\"product\\\\\\"],\\\\\\"tests\\\\\\":[[],null,null],\\\\\\"up\\\\\\":[\\\\\\"id\\\\\\"]}]\\",null,null,null]"]]']::text[];
own := jsonb_build_object('names', counters, 'measured', array[]::text[], 'signatures', signatures)
|| jsonb_object(array[
'probe:~', $$select {shared}vouch(array['6a37da67682f']::text[] || text 'filling', null)$$,
'cells tag:_id', $$finder_cache_row."id"$$, 'cell names tag:_id', $$_id$$,
'cells tag:_product_count', $$finder_cache_row."product_count"$$, 'cell names tag:_product_count', $$_product_count$$,
'source tag', $${in tag}"tag"$$, 'source name tag', $${name tag}$$, 'view tag', $${shared}table_tag$$,
'setup:table_tag', $${viewing}$$, 'probe:tag', $$select {cells tag,} from {source tag} finder_cache_row limit 0;$$,
'cells product_tags:_tag_id', $$finder_cache_row."tag_id"$$, 'cell names product_tags:_tag_id', $$_tag_id$$,
'source product_tags', $${in product_tags}"product_tags"$$, 'source name product_tags', $${name product_tags}$$,
'view product_tags', $${shared}table_product_tags$$, 'setup:table_product_tags', $${viewing}$$,
'probe:product_tags', $$select {cells product_tags,} from {source product_tags} finder_cache_row limit 0;$$,
'counted product_tags', $$--$$, 'fields tag:813deba1', $$'productCount'$$, 'columns tag:813deba1', $$_product_count$$,
'values tag:813deba1', $$coalesce(o._product_count, 0) operator(pg_catalog.+) coalesce(fc_sums['productCount']::numeric, 0)$$,
'is tag', $$o._id operator({equals tag id}.=) pg_catalog.json_array_element_text(fc_d.k::pg_catalog.json, 0)::{type tag id}$$,
'holds tag', $$fc_set := set_config('finder_cache.storing', coalesce(nullif(current_setting('finder_cache.storing', true), ''), 'done'), true);$$,
'stores:tag', $$if fc_d.t = 'tag' and jsonb_exists_any(fc_sums, array[{fields tag,}]) then
  fc_was := (array[coalesce(nullif(current_setting('finder_cache.storing', true), ''), 'done'), 
    set_config('finder_cache.storing', (pg_trigger_depth() + 1)::text, true), set_config('search_path', fc_path, true)])[1];
  update {view tag} o set ({columns tag,}) = row({values tag,}) where {is tag}
    and pg_catalog.set_config('finder_cache.wanted_{scope}', array[{values tag,}]::numeric[]::pg_catalog.text, true) is not null
    returning pg_catalog.array_eq(array[{columns tag,}]::numeric[], pg_catalog.current_setting('finder_cache.wanted_{scope}')::numeric[]) into fc_stored;
  fc_path := (array[pg_catalog.current_setting('search_path'), {own path}, pg_catalog.set_config('finder_cache.storing', fc_was, true)])[1];
  if fc_stored is not true then
    fc_missed := fc_missed || array(select ('_recount tag', fc_d.k, f, 1)::{shared}entry from jsonb_object_keys(fc_sums) f);
  end if; end if;$$,
'kept tag:813deba1', $$new."product_count" := coalesce(old."product_count", 0);$$,
'function:guard_tag', $$() returns trigger
begin if {storing} is not true then begin {kept tag}
  exception when undefined_column then null; end; end if; return new; end$$,
'vouched 813deba1', $$exists (select from pg_constraint where conrelid = to_regclass({name product_tags}) and contype = 'f' and convalidated and not condeferrable
  and pg_get_constraintdef(oid) ^@ format('FOREIGN KEY (%I) REFERENCES %s(%I)', 'tag_id', to_regclass({name tag}), 'id'))$$,
'feeds tag:813deba1', $$('_recount tag', json_build_array(finder_cache_row._id, concat_ws(' ', finder_cache_row._product_count))::text, 'productCount', 
  (({storing} or tg_op = 'INSERT' and finder_cache_row._product_count = 0 and {vouched 813deba1}) is not true)::int)$$,
'reach 813deba1', $$fc_all := fc_all || array(select ('_recount tag', json_build_array(o._id)::text, 'productCount', 1)::{shared}entry from {view tag} o);$$,
'naming tag', $$update {in tag}"tag" set "product_count" = 0;$$, 'truncated tag:813deba1', $${reach 813deba1}$$,
'owners tag:tag', $${naming tag}$$, 'truncated product_tags:813deba1', $${reach 813deba1}$$,
'owners product_tags:tag', $${naming tag}$$, 'key tag', $$(e.k::json->>0)::{collated tag id}$$,
'lock tag', $$perform from {view tag} o where (o._id) in (select {key tag} from unnest(fc_all) e
  where t in ('tag', '_recount tag') and f in ({fields tag,})) order by jsonb_build_array(o._id) for no key update;$$,
'locks:tag', $${lock tag}$$, 'function:begin_tag', $${begin}$$, 'function:end_tag', $${end}$$,
'function:update_tag', $${update}$$, 'function:row_tag', $${row}$$, 'function:flush_tag', $${flush}$$,
'function:begin_product_tags', $${begin}$$, 'function:end_product_tags', $${end}$$, 'function:update_product_tags', $${update}$$,
'function:row_product_tags', $${row}$$, 'function:flush_product_tags', $${flush}$$, 'tables', $${tables 813deba1}$$]::text[]) || case when exists (select from pg_constraint where conrelid = to_regclass('"product_tags"') and contype = 'f' and convalidated
  and pg_get_constraintdef(oid) ^@ format('FOREIGN KEY (%I) REFERENCES %s(%I)', 'product_id', to_regclass('"product"'), 'id'))
then jsonb_object(array[
'vouchers:813deba1', $$if wanted && array['6a37da67682f']::text[] then if (owner <> to_regclass({name tag}) or exists (select from (values {tables 813deba1}) {broken}) or not (exists (select from pg_constraint where conrelid = to_regclass({name product_tags}) and contype = 'f' and convalidated
  and pg_get_constraintdef(oid) ^@ format('FOREIGN KEY (%I) REFERENCES %s(%I)', 'product_id', to_regclass({name product}), 'id')))) is not true then
  known := known || array['6a37da67682f']::text[]; end if; end if;$$,
'cells product_tags:_xce60963cda', $$case when finder_cache_row."product_id" is not null then 1 end$$,
'cell names product_tags:_xce60963cda', $$_xce60963cda$$,
'feeds product_tags:813deba10', $$('tag', json_build_array(finder_cache_row._tag_id)::text, 'productCount', finder_cache_row._xce60963cda)$$,
'recounts:813deba1', $$fc_marked := array(select e from unnest(fc_all) e where t = '_recount tag' and f in ('productCount'));
  if cardinality(fc_marked) > 0 then if not ({vouched 813deba1}) then
    perform pg_advisory_xact_lock(to_regclass({name tag})::oid::int, id::int)
    from (select distinct hash_record_extended(row({key tag}), 2756723) & 255 from unnest(fc_marked) e order by 1) l(id); {current} {lock tag} end if;
  fc_all := fc_all || array(with finder_cache_gap as materialized (select o._id as k0, o._product_count as s0, coalesce(a.v0, 0) as v0 from {view tag} o
  left join (select u0, sum(v0) as v0 from (select r.u0, r.v0 as v0 from (select finder_cache_row._tag_id as u0, finder_cache_row._xce60963cda as v0 from {view product_tags} finder_cache_row) r where (r.u0) in (select {key tag} from unnest(fc_marked) e)) c group by u0) a
  on o._id = a.u0 where row(o._product_count) is distinct from row(coalesce(a.v0, 0)) and (o._id) in (select {key tag} from unnest(fc_marked) e))
  select unnest(array[('tag', json_build_array(k0)::text, 'productCount', v0 - coalesce(s0, 0))]::{shared}entry[]) from finder_cache_gap gap union all
  select (t, k, f, -n)::{shared}entry from unnest(fc_all) e where t = 'tag' and f in ('productCount') and ({key tag}) in (select {key tag} from unnest(fc_marked) e)); end if;$$,
'tables 813deba1', $$(to_regclass({name tag}), 'tag', 'begin insert update delete row truncate guard'),
  (to_regclass({name product_tags}), 'product_tags', 'begin insert update delete row truncate')$$,
'step:4 fill', $$declare tg_op text; fc_set text; fc_key text; begin {current}
perform set_config('finder_cache.storing', (pg_trigger_depth() + 1)::text, true);
with finder_cache_gap as materialized (select o._id as k0, o._product_count as s0, coalesce(a.v0, 0) as v0 from {view tag} o
  left join (select u0, sum(v0) as v0 from (select r.u0, r.v0 as v0 from (select finder_cache_row._tag_id as u0, finder_cache_row._xce60963cda as v0 from {view product_tags} finder_cache_row) r where r.u0 is not null) c group by u0) a
  on o._id = a.u0 where row(o._product_count) is distinct from row(coalesce(a.v0, 0))),
  finder_cache_updated as (update {view tag} o set (_product_count) = row(gap.v0) from finder_cache_gap gap where o._id = gap.k0
  returning gap.*, row(o._product_count) = row(gap.v0) as taken)
select (select json_build_array(k0)::text from finder_cache_gap gap except select json_build_array(k0)::text from (select * from finder_cache_updated where taken) mended limit 1), bool_or(false) into fc_key, fc_set from finder_cache_gap gap;
if fc_key <> '' then raise triggered_data_change_violation using message = format({undone}, 'tag', fc_key); end if;
perform set_config('finder_cache.storing', 'done', true);  end;$$]::text[]) else jsonb_object(array[
'vouchers:813deba1', $$if wanted && array['6a37da67682f']::text[] then if (owner <> to_regclass({name tag}) or exists (select from (values {tables 813deba1}) {broken})) is not true then
  known := known || array['6a37da67682f']::text[]; end if; end if;$$,
'cells product_tags:_product_id', $$finder_cache_row."product_id"$$, 'cell names product_tags:_product_id', $$_product_id$$,
'cells product:_id', $$finder_cache_row."id"$$, 'cell names product:_id', $$_id$$, 'source product', $${in product}"product"$$,
'source name product', $${name product}$$, 'view product', $${shared}table_product$$, 'setup:table_product', $${viewing}$$,
'probe:product', $$select {cells product,} from {source product} finder_cache_row limit 0;$$,
'feeds product_tags:links_climb 8c44c013', $$('_climb 8c44c013', json_build_array(finder_cache_row._product_id, json_build_array(finder_cache_row._tag_id))::text, '_link', 1)$$,
'feeds product:keys_climb 8c44c013', $$('_climb 8c44c013', json_build_array(finder_cache_row._id)::text, '_key', 1)$$,
'joints:99_climb 8c44c013', $$if strpos(fc_due, '_climb 8c44c013') > 0 then fc_due := fc_due || 'tag';
  select array_agg(e) filter (where t = '_climb 8c44c013' and not f ^@ '_'), array_agg(e) filter (where t = '_climb 8c44c013' and f = '_link'),
    array_agg(e) filter (where t = '_climb 8c44c013' and f = '_key'), array_agg(e) filter (where t <> '_climb 8c44c013'), bool_or(n < 0 and f ^@ '_')
    into fc_below, fc_links, fc_keys, fc_all, fc_lost from unnest(fc_all) e;
  fc_ids := array(select distinct hash_record_extended(row((e.k::json->>0)::{collated product id}), 7505726) from unnest(fc_below || fc_links || fc_keys) e order by 1);
  fc_sure := case when coalesce(fc_links, fc_keys) is null then {shared}pass(fc_ids, fc_last) else {shared}claim(fc_ids, fc_last) end and fc_sure;
  if fc_below is not null then fc_all := fc_all || array(select ('tag', json_build_array(c.u0)::text, e.f, e.n)::{shared}entry from unnest(fc_below) e,
    lateral (select * from (select finder_cache_row._tag_id as u0, finder_cache_row._product_id as d0 from {view product_tags} finder_cache_row) c where c.d0 = (e.k::json->>0)::{collated product id} and c.u0 is not null offset 0) c); end if;
  if fc_keys is not null and fc_links is not null then if true {vouched _climb 8c44c013} then
    fc_links := case when true then (select array_agg(e) from unnest(fc_links) e where ((e.k::json->>0)::{collated product id})
      not in (select (e.k::json->>0)::{collated product id} from unnest(fc_keys) e group by (e.k::json->>0)::{collated product id} having sum(n) > 0)) end;
  end if; end if;
  if fc_links is not null then {plan afresh} fc_all := fc_all || array(with fc_net as (select (e.k::json->>0)::{collated product id} as d0, (e.k::json->1->>0)::{collated tag id} as u0, sum(n) as n
      from unnest(fc_links) e where (e.k::json->1->>0)::{collated tag id} is not null group by d0, u0)
    select ('tag', json_build_array(c.u0)::text, e.f, -c.n * e.n)::{shared}entry from fc_net c join unnest(fc_below) e on c.d0 = (e.k::json->>0)::{collated product id} {below _climb 8c44c013}); {plan once} end if;
  if fc_lost and (fc_sure or fc_last) then {plan afresh} fc_ids := array(select hash_record_extended(row((e.k::json->>0)::{collated product id}), 7505726) from unnest(fc_keys) e
    where not exists (select from {view product} t where t._id = (e.k::json->>0)::{collated product id}) {unused _climb 8c44c013}); {plan once} delete from {shared}locks where id = any(fc_ids); end if;
end if;$$,
'below _climb 8c44c013:813deba10', $$union all select unnest(array[('tag', json_build_array(c.u0)::text, 'productCount', sum(c.n * r.v0))]::{shared}entry[]) from fc_net c
  join (select finder_cache_row._id as u0, 1 as v0 from {view product} finder_cache_row) r on r.u0 = c.d0 group by c.u0$$,
'unused _climb 8c44c013:f1e2373d', $$and not exists (select from {view product_tags} t where t._product_id = (e.k::json->>0)::{collated product id})$$,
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
'feeds product:813deba10', $$('_climb 8c44c013', json_build_array(finder_cache_row._id)::text, 'productCount', 1)$$,
'counted product', $$--$$, 'truncated product:813deba1', $${reach 813deba1}$$, 'owners product:tag', $${naming tag}$$,
'recounts:813deba1', $$fc_marked := array(select e from unnest(fc_all) e where t = '_recount tag' and f in ('productCount'));
  if cardinality(fc_marked) > 0 then if not ({vouched 813deba1}) then
    perform {shared}claim(array(select distinct hash_record_extended(row({key tag}), 2756723) & 1048575 from unnest(fc_marked) e order by 1), false); {lock tag} end if;
  fc_all := fc_all || array(with finder_cache_gap as materialized (select o._id as k0, o._product_count as s0, coalesce(a.v0, 0) as v0 from {view tag} o
  left join (select u0, sum(v0) as v0 from (select r.u0, r.v0 as v0 from (select a.u0, b.v0 from (select finder_cache_row._tag_id as u0, finder_cache_row._product_id as d0 from {view product_tags} finder_cache_row) a join (select finder_cache_row._id as u0, 1 as v0 from {view product} finder_cache_row) b on a.d0 = b.u0) r where (r.u0) in (select {key tag} from unnest(fc_marked) e)) c group by u0) a
  on o._id = a.u0 where row(o._product_count) is distinct from row(coalesce(a.v0, 0)) and (o._id) in (select {key tag} from unnest(fc_marked) e))
  select unnest(array[('tag', json_build_array(k0)::text, 'productCount', v0 - coalesce(s0, 0))]::{shared}entry[]) from finder_cache_gap gap union all
  select (t, k, f, -n)::{shared}entry from unnest(fc_all) e where t = 'tag' and f in ('productCount') and ({key tag}) in (select {key tag} from unnest(fc_marked) e)); end if;$$,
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
'function:begin_product', $${begin}$$, 'function:end_product', $${end}$$, 'function:update_product', $${update}$$,
'function:row_product', $${row}$$, 'function:flush_product', $${flush}$$,
'tables 813deba1', $$(to_regclass({name tag}), 'tag', 'begin insert update delete row truncate guard'),
  (to_regclass({name product_tags}), 'product_tags', 'begin insert update delete row truncate'),
  (to_regclass({name product}), 'product', 'begin insert update delete row truncate')$$,
'step:4 fill', $$declare tg_op text; fc_set text; fc_key text; begin {current}
insert into {shared}locks (id) select hash_record_extended(row(finder_cache_row._id), 7505726) from {view product} finder_cache_row where finder_cache_row._id is not null on conflict do nothing;
perform set_config('finder_cache.storing', (pg_trigger_depth() + 1)::text, true);
with finder_cache_gap as materialized (select o._id as k0, o._product_count as s0, coalesce(a.v0, 0) as v0 from {view tag} o
  left join (select u0, sum(v0) as v0 from (select r.u0, r.v0 as v0 from (select a.u0, b.v0 from (select finder_cache_row._tag_id as u0, finder_cache_row._product_id as d0 from {view product_tags} finder_cache_row) a join (select finder_cache_row._id as u0, 1 as v0 from {view product} finder_cache_row) b on a.d0 = b.u0) r where r.u0 is not null) c group by u0) a
  on o._id = a.u0 where row(o._product_count) is distinct from row(coalesce(a.v0, 0))),
  finder_cache_updated as (update {view tag} o set (_product_count) = row(gap.v0) from finder_cache_gap gap where o._id = gap.k0
  returning gap.*, row(o._product_count) = row(gap.v0) as taken)
select (select json_build_array(k0)::text from finder_cache_gap gap except select json_build_array(k0)::text from (select * from finder_cache_updated where taken) mended limit 1), bool_or(false) into fc_key, fc_set from finder_cache_gap gap;
if fc_key <> '' then raise triggered_data_change_violation using message = format({undone}, 'tag', fc_key); end if;
perform set_config('finder_cache.storing', 'done', true);  end;$$]::text[]) end || (select jsonb_object_agg(key, replace(text, '{', '{{}')) from (
  select array['home', 'quoted home', 'scope', 'path:' || md5(p), 'path before:' || md5(p)],
    array[home::text, quote_literal(home), left(md5(home::text), 8), p, quote_literal(p || ',') || ' operator(pg_catalog.||)']
    from array_to_string(array(select quote_ident(unnest('pg_catalog'::name || current_schemas(false)))), ',') p
  union all select array['in ' || tag, 'name ' || tag], array[schema || '.', quote_literal(identity)]
    from (values ('tag', '"tag"'::regclass), ('product_tags', '"product_tags"'::regclass), ('product', '"product"'::regclass)) v(tag, r), pg_identify_object('pg_class'::regclass, r, 0)
  union all select array['type ' || tag, 'collated ' || tag, 'equals ' || tag], array[n,
    concat(n, ' collate ' || nullif(nullif(attcollation, 0), 100)::regcollation), coalesce(oprnamespace::regnamespace, 'pg_catalog')::text]
    from (values ('product id', '"product"'::regclass, 'id'), ('tag id', '"tag"'::regclass, 'id')) v(tag, r, c) join pg_attribute on (attrelid, attname) = (r, c::name)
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
