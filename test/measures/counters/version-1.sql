-- A stall with counter triggers of version 1, as release b57b32f installed them. Made by pg_dump --inserts --no-owner.
SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE FUNCTION public.finder_cache_counters_v1_e3b0c44298_33cd32e1_ready(fc_signature text, fc_owner regclass) RETURNS boolean
    LANGUAGE plpgsql STABLE
    SET search_path TO 'public', 'pg_temp'
    AS $$
begin
if fc_signature <> '51656f97a94f87f3' or fc_owner is distinct from null then
  raise sqlstate '55000' using message = 'finder_cache_counters_v1_e3b0c44298_33cd32e1_ready: the triggers are missing or out of date';
end if;
return true;
end
$$;
COMMENT ON FUNCTION public.finder_cache_counters_v1_e3b0c44298_33cd32e1_ready(fc_signature text, fc_owner regclass) IS '{"names": ["signups"], "measured": [], "signature": "51656f97a94f87f3"}';
CREATE FUNCTION public.finder_cache_counters_v1_e3b0c44298_33cd32e1_total(fc_name text) RETURNS numeric
    LANGUAGE plpgsql STABLE
    SET search_path TO 'public', 'pg_temp'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
begin
return (select coalesce(sum(amount), 0) from finder_cache_counters_v1_e3b0c44298_ledger l where l.name = fc_name);
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_e3b0c44298_fold() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    SET row_security TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
declare fc_rows tid[];
begin
if current_setting('transaction_isolation') = 'serializable' and random() > 0.1 then return null; end if;
if not exists (select from finder_cache_counters_v1_e3b0c44298_ledger where ctid = new.ctid) then return null; end if;
if current_setting('transaction_isolation') in ('read committed', 'read uncommitted') then
  fc_rows := array(select ctid from finder_cache_counters_v1_e3b0c44298_ledger l where l.name = new.name and settled is null for update skip locked);
  if cardinality(fc_rows) > 1 or new.amount = 0 then
    with gone as (delete from finder_cache_counters_v1_e3b0c44298_ledger where ctid = any(fc_rows) returning amount)
    insert into finder_cache_counters_v1_e3b0c44298_ledger select new.name, sum(amount), true from gone having sum(amount) <> 0;
  end if;
else
  begin
    fc_rows := array(select ctid from finder_cache_counters_v1_e3b0c44298_ledger l where l.name = new.name and settled is null for update skip locked);
  if cardinality(fc_rows) > 1 or new.amount = 0 then
    with gone as (delete from finder_cache_counters_v1_e3b0c44298_ledger where ctid = any(fc_rows) returning amount)
    insert into finder_cache_counters_v1_e3b0c44298_ledger select new.name, sum(amount), true from gone having sum(amount) <> 0;
  end if;
  exception when serialization_failure then null;
  end;
end if;
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_begin() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
declare fc_set text;
begin
fc_set := set_config('finder_cache.counters_v1_efa1f375_depth', (('0' || coalesce(current_setting('finder_cache.counters_v1_efa1f375_depth', true), ''))::int + 1)::text, true);
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_change0() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    SET row_security TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
declare fc_set text; fc_storing text; fc_depth int; fc_first boolean; fc_d record;
begin
fc_first := coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') = '';
if tg_level = 'ROW' then
if current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', true) is distinct from (pg_trigger_depth() - 1)::text then fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_push('owners', coalesce((select string_agg(',' || to_json(p), '') from (select u0, c0, sum(n) as n from (select fc_row."id" as u0, fc_row."units" as c0, 1 as n from (select new.* where tg_op <> 'DELETE') fc_row where true union all select fc_row."id" as u0, fc_row."units" as c0, -1 as n from (select old.* where tg_op <> 'INSERT') fc_row where true) c group by u0, c0 having sum(n) <> 0) p), '')); end if;
elsif tg_nargs = 0 then
if tg_op = 'INSERT' then
if current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', true) is distinct from (pg_trigger_depth() - 1)::text then fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_push('owners', coalesce((select string_agg(',' || to_json(p), '') from (select u0, c0, sum(n) as n from (select fc_row."id" as u0, fc_row."units" as c0, 1 as n from fc_new_rows fc_row where true) c group by u0, c0 having sum(n) <> 0) p), '')); end if;
elsif tg_op = 'DELETE' then
if current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', true) is distinct from (pg_trigger_depth() - 1)::text then fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_push('owners', coalesce((select string_agg(',' || to_json(p), '') from (select u0, c0, sum(n) as n from (select fc_row."id" as u0, fc_row."units" as c0, -1 as n from fc_old_rows fc_row where true) c group by u0, c0 having sum(n) <> 0) p), '')); end if;
else
if current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', true) is distinct from (pg_trigger_depth() - 1)::text then fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_push('owners', coalesce((select string_agg(',' || to_json(p), '') from (select u0, c0, sum(n) as n from (select fc_row."id" as u0, fc_row."units" as c0, 1 as n from fc_new_rows fc_row where true union all select fc_row."id" as u0, fc_row."units" as c0, -1 as n from fc_old_rows fc_row where true) c group by u0, c0 having sum(n) <> 0) p), '')); end if;
end if;
end if;
fc_depth := greatest(('0' || coalesce(current_setting('finder_cache.counters_v1_efa1f375_depth', true), ''))::int - (tg_level = 'STATEMENT')::int, 0);
if fc_depth = 0 and coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') <> '' then
  fc_set := set_config('finder_cache.counters_v1_efa1f375_depth', '1', true);
  if fc_first then
    fc_set := set_config('finder_cache.counters_v1_efa1f375_pending', '', true);
    fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_store(finder_cache_counters_v1_edb2cd3b74_aa44384a_climb(), '');
  end if;
  if coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') <> '' then fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_dispatch(); end if;
end if;
fc_set := set_config('finder_cache.counters_v1_efa1f375_depth', fc_depth::text, true);
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_change1() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    SET row_security TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
declare fc_set text; fc_storing text; fc_depth int; fc_first boolean; fc_d record;
begin
if tg_level = 'STATEMENT' and tg_nargs = 0 and coalesce(current_setting('finder_cache.counters_v1_efa1f375_depth', true), '') = '1' and coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') = '' then
if tg_op = 'INSERT' then
fc_storing := coalesce(current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', true), '');
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', pg_trigger_depth()::text, true);
for fc_d in select c.u0::int8 as u0, v0 from (select u0, sum(v0) as v0 from (select fc_row."category_id" as u0, "fc_row"."stock" as v0 from fc_new_rows fc_row) r where u0 is not null group by u0 having sum(v0) <> 0) c order by u0 loop
update "category" o set "units" = o."units" + coalesce(fc_d.v0, 0) where o."id" = fc_d.u0;
  if not found then fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_push('owners', coalesce((select string_agg(',' || to_json(p), '') from (select fc_d.u0 as u0, 0 as n) p), '')); end if;
end loop;
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', fc_storing, true);
elsif tg_op = 'DELETE' then
fc_storing := coalesce(current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', true), '');
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', pg_trigger_depth()::text, true);
for fc_d in select c.u0::int8 as u0, v0 from (select u0, -sum(v0) as v0 from (select fc_row."category_id" as u0, "fc_row"."stock" as v0 from fc_old_rows fc_row) r where u0 is not null group by u0 having sum(v0) <> 0) c order by u0 loop
update "category" o set "units" = o."units" + coalesce(fc_d.v0, 0) where o."id" = fc_d.u0;
  if not found then fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_push('owners', coalesce((select string_agg(',' || to_json(p), '') from (select fc_d.u0 as u0, 0 as n) p), '')); end if;
end loop;
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', fc_storing, true);
else
fc_storing := coalesce(current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', true), '');
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', pg_trigger_depth()::text, true);
for fc_d in select c.u0::int8 as u0, v0 from (select u0, sum(v0) as v0 from (select u0, sum(v0) as v0 from (select fc_row."category_id" as u0, "fc_row"."stock" as v0 from fc_new_rows fc_row) r where u0 is not null group by u0 union all select u0, -sum(v0) as v0 from (select fc_row."category_id" as u0, "fc_row"."stock" as v0 from fc_old_rows fc_row) r where u0 is not null group by u0) c group by u0 having sum(v0) <> 0) c order by u0 loop
update "category" o set "units" = o."units" + coalesce(fc_d.v0, 0) where o."id" = fc_d.u0;
  if not found then fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_push('owners', coalesce((select string_agg(',' || to_json(p), '') from (select fc_d.u0 as u0, 0 as n) p), '')); end if;
end loop;
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', fc_storing, true);
end if;
if coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') <> '' then fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_dispatch(); end if;
fc_set := set_config('finder_cache.counters_v1_efa1f375_depth', '0', true);
return null;
end if;
fc_first := coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') = '';
if tg_level = 'ROW' then
fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_push('c0l0', coalesce((select string_agg(',' || to_json(p), '') from (select u0, sum(v0) as v0 from (select u0, sum(v0) as v0 from (select fc_row."category_id" as u0, "fc_row"."stock" as v0 from (select new.* where tg_op <> 'DELETE') fc_row) r where u0 is not null group by u0 union all select u0, -sum(v0) as v0 from (select fc_row."category_id" as u0, "fc_row"."stock" as v0 from (select old.* where tg_op <> 'INSERT') fc_row) r where u0 is not null group by u0) c group by u0 having sum(v0) <> 0) p), ''));
elsif tg_nargs = 0 then
if tg_op = 'INSERT' then
fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_push('c0l0', coalesce((select string_agg(',' || to_json(p), '') from (select u0, sum(v0) as v0 from (select fc_row."category_id" as u0, "fc_row"."stock" as v0 from fc_new_rows fc_row) r where u0 is not null group by u0 having sum(v0) <> 0) p), ''));
elsif tg_op = 'DELETE' then
fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_push('c0l0', coalesce((select string_agg(',' || to_json(p), '') from (select u0, -sum(v0) as v0 from (select fc_row."category_id" as u0, "fc_row"."stock" as v0 from fc_old_rows fc_row) r where u0 is not null group by u0 having sum(v0) <> 0) p), ''));
else
fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_push('c0l0', coalesce((select string_agg(',' || to_json(p), '') from (select u0, sum(v0) as v0 from (select u0, sum(v0) as v0 from (select fc_row."category_id" as u0, "fc_row"."stock" as v0 from fc_new_rows fc_row) r where u0 is not null group by u0 union all select u0, -sum(v0) as v0 from (select fc_row."category_id" as u0, "fc_row"."stock" as v0 from fc_old_rows fc_row) r where u0 is not null group by u0) c group by u0 having sum(v0) <> 0) p), ''));
end if;
end if;
fc_depth := greatest(('0' || coalesce(current_setting('finder_cache.counters_v1_efa1f375_depth', true), ''))::int - (tg_level = 'STATEMENT')::int, 0);
if fc_depth = 0 and coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') <> '' then
  fc_set := set_config('finder_cache.counters_v1_efa1f375_depth', '1', true);
  if fc_first then
    fc_set := set_config('finder_cache.counters_v1_efa1f375_pending', '', true);
    fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_store(finder_cache_counters_v1_edb2cd3b74_aa44384a_climb(), '');
  end if;
  if coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') <> '' then fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_dispatch(); end if;
end if;
fc_set := set_config('finder_cache.counters_v1_efa1f375_depth', fc_depth::text, true);
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_claim(fc_ids bigint[]) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
declare fc_new boolean;
begin
with t as (
  insert into finder_cache_counters_v1_edb2cd3b74_aa44384a_locks (id) select unnest(fc_ids) on conflict (id) do update set known = true returning known
) select not bool_or(known) into fc_new from t;
if current_setting('transaction_isolation') in ('read committed', 'read uncommitted') then return fc_new; end if;
if not fc_new or (select count(*) from finder_cache_counters_v1_edb2cd3b74_aa44384a_locks where id = any(fc_ids)) > cardinality(fc_ids) then
  delete from finder_cache_counters_v1_edb2cd3b74_aa44384a_locks where id = any(fc_ids);
  insert into finder_cache_counters_v1_edb2cd3b74_aa44384a_locks (id) select unnest(fc_ids);
end if;
return fc_new;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_climb() RETURNS text
    LANGUAGE plpgsql
    AS $$
declare fc_all text := ''; fc_links text := ''; fc_rows text; fc_up text; fc_ids int8[]; fc_moved boolean; fc_alone boolean; fc_new boolean;
begin
fc_rows := finder_cache_counters_v1_edb2cd3b74_aa44384a_take('c0l0');
fc_all := fc_all || fc_rows;
if fc_all = '' then return ''; end if;
return fc_all;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_current() RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
if not current_setting('transaction_isolation') in ('read committed', 'read uncommitted') then
  declare fc_id int8 := pg_snapshot_xmax(pg_current_snapshot())::text;
  begin
    if not exists (select from pg_snapshot_xip(pg_current_snapshot()) x where pg_xact_status(x) = 'committed') then
      while pg_xact_status(fc_id::text::xid8) <> 'committed' loop fc_id := fc_id + 1; end loop;
    end if;
    raise serialization_failure using message =
      'Counters cannot be counted afresh, as others have committed since this transaction began. Use read committed.';
  exception when invalid_parameter_value then null;
  end;
end if;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_dispatch() RETURNS text
    LANGUAGE plpgsql
    AS $_$
declare fc_set text; fc_rows text; fc_ids text[]; fc_all text[];
begin
while coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') <> '' loop
  fc_ids := array(select id from string_to_table(substr(coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), ''), 2), ',') id order by id collate "C");
  fc_set := set_config('finder_cache.counters_v1_efa1f375_pending', '', true);
  fc_all := '{}';
  for fc_i in 1..cardinality(fc_ids) loop
    execute format('select %s%I()', '', 'finder_cache_counters_v1_' || fc_ids[fc_i] || '_climb') into fc_rows;
    fc_all := fc_all || fc_rows;
  end loop;
  for fc_i in 1..cardinality(fc_ids) loop
    fc_rows := '';
    for fc_j in fc_i + 1..cardinality(fc_ids) loop
      if left(fc_ids[fc_j], 10) = left(fc_ids[fc_i], 10) then fc_rows := fc_rows || fc_all[fc_j]; end if;
    end loop;
    execute format('select %s%I($1, $2)', '', 'finder_cache_counters_v1_' || fc_ids[fc_i] || '_store') using fc_all[fc_i], fc_rows;
  end loop;
end loop;
return null;
end
$_$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_guard() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
begin
new."units" := case tg_op when 'INSERT' then 0 else old."units" end;
return new;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_push(fc_queue text, fc_rows text) RETURNS text
    LANGUAGE plpgsql
    AS $$
declare fc_set text; fc_tier int := 0;
begin
if fc_rows = '' then return null; end if;
if not strpos(coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), ''), 'edb2cd3b74_aa44384a') > 0 then fc_set := set_config('finder_cache.counters_v1_efa1f375_pending', coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') || ',edb2cd3b74_aa44384a', true); end if;
loop
  fc_rows := coalesce(current_setting('finder_cache.counters_v1_efa1f375_edb2cd3b74_aa44384a_' || fc_queue || '_' || fc_tier::text, true), '') || fc_rows;
  exit when fc_tier = 2 or octet_length(fc_rows) < 8192 << (6 * fc_tier);
  fc_set := set_config('finder_cache.counters_v1_efa1f375_edb2cd3b74_aa44384a_' || fc_queue || '_' || fc_tier::text, '', true);
  fc_tier := fc_tier + 1;
end loop;
fc_set := set_config('finder_cache.counters_v1_efa1f375_edb2cd3b74_aa44384a_' || fc_queue || '_' || fc_tier::text, fc_rows, true);
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_ready(fc_signature text, fc_owner regclass) RETURNS boolean
    LANGUAGE plpgsql STABLE
    SET search_path TO 'public', 'pg_temp'
    AS $$
begin
if fc_signature <> 'c1f13a7f8f208dda' or fc_owner is distinct from to_regclass('"category"') or not coalesce((select count(*) >= 6 + bool_or(tgnargs > 0)::int and bool_and(tgenabled in ('O', 'A'))
    from pg_trigger where tgrelid = to_regclass('"category"') and tgname ^@ 'finder_cache_counters_v1_edb2cd3b74_aa44384a_' and right(tgname, 8) = 'efa1f375'), false) or not coalesce((select count(*) >= 5 + bool_or(tgnargs > 0)::int and bool_and(tgenabled in ('O', 'A'))
    from pg_trigger where tgrelid = to_regclass('"product"') and tgname ^@ 'finder_cache_counters_v1_edb2cd3b74_aa44384a_' and right(tgname, 8) = 'efa1f375'), false) then
  raise sqlstate '55000' using message = 'finder_cache_counters_v1_edb2cd3b74_aa44384a_ready: the triggers are missing or out of date';
end if;
return true;
end
$$;
COMMENT ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_ready(fc_signature text, fc_owner regclass) IS '{"names": ["units"], "measured": [], "signature": "c1f13a7f8f208dda"}';
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_store(fc_rows text, fc_later text) RETURNS text
    LANGUAGE plpgsql
    AS $$
declare fc_set text; fc_storing text; fc_d record; fc_a record; fc_new boolean; fc_there boolean;
begin
if fc_rows <> '' then
if fc_later <> '' then
  for fc_d in select distinct u0 from json_to_recordset(('[' || substr(fc_rows || fc_later, 2) || ']')::json) c(u0 int8) order by u0 loop
    perform from "category" o where o."id" = fc_d.u0 for no key update;
  end loop;
end if;
fc_storing := coalesce(current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', true), '');
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', pg_trigger_depth()::text, true);
for fc_d in select u0, sum(v0) as v0 from json_to_recordset(('[' || substr(fc_rows, 2) || ']')::json) c(u0 int8, v0 numeric)
    group by u0 having sum(v0) <> 0 order by u0 loop update "category" o set "units" = o."units" + coalesce(fc_d.v0, 0) where o."id" = fc_d.u0;
  if not found then fc_set := finder_cache_counters_v1_edb2cd3b74_aa44384a_push('owners', coalesce((select string_agg(',' || to_json(p), '') from (select fc_d.u0 as u0, 0 as n) p), '')); end if; end loop;
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', fc_storing, true);
end if;
if strpos(coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), ''), 'edb2cd3b74_aa44384a') > 0 then return null; end if;
fc_rows := finder_cache_counters_v1_edb2cd3b74_aa44384a_take('owners');
if fc_rows = '' then return null; end if;
fc_new := finder_cache_counters_v1_edb2cd3b74_aa44384a_claim(array(select distinct hash_record_extended(row(u0), 0) from json_to_recordset(('[' || substr(fc_rows, 2) || ']')::json) c(u0 int8, n int) order by 1));
if fc_new and fc_rows !~ '"n":[-0]' then return null; end if;
for fc_d in select u0, min(n) as n from json_to_recordset(('[' || substr(fc_rows, 2) || ']')::json) c(u0 int8, n int) group by u0 order by u0 loop
  perform from "category" o where o."id" = fc_d.u0 for no key update;
  fc_there := found;
  continue when not fc_there and fc_d.n >= 0;
  select coalesce(sum(v0), 0) as v0 into fc_a from (select r.u0, r.v0 as v0 from (select fc_row."category_id" as u0, "fc_row"."stock" as v0 from "product" fc_row) r where r.u0 = fc_d.u0) c;
  if fc_there then
    fc_storing := coalesce(current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', true), '');
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', pg_trigger_depth()::text, true);
update "category" o set "units" = fc_a.v0 where o."id" = fc_d.u0
      and row(o."units") is distinct from row(fc_a.v0);
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', fc_storing, true);
  elsif fc_a.v0 = 0 then
    delete from finder_cache_counters_v1_edb2cd3b74_aa44384a_locks where id = hash_record_extended(row(fc_d.u0), 0);
  end if;
end loop;
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_take(fc_queue text) RETURNS text
    LANGUAGE plpgsql
    AS $$
declare fc_set text; fc_rows text := '';
begin
for fc_tier in 0..2 loop
  continue when coalesce(current_setting('finder_cache.counters_v1_efa1f375_edb2cd3b74_aa44384a_' || fc_queue || '_' || fc_tier::text, true), '') = '';
  fc_rows := fc_rows || coalesce(current_setting('finder_cache.counters_v1_efa1f375_edb2cd3b74_aa44384a_' || fc_queue || '_' || fc_tier::text, true), '');
  fc_set := set_config('finder_cache.counters_v1_efa1f375_edb2cd3b74_aa44384a_' || fc_queue || '_' || fc_tier::text, '', true);
end loop;
return fc_rows;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_truncate0() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    SET row_security TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
declare fc_set text; fc_storing text;
begin
if ('0' || coalesce(current_setting('finder_cache.counters_v1_efa1f375_depth', true), ''))::int > 0 then raise feature_not_supported using message =
  'A counted table cannot be truncated from within a write to another. Use delete there.'; end if;
perform finder_cache_counters_v1_edb2cd3b74_aa44384a_current();
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_truncate1() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    SET row_security TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
declare fc_set text; fc_storing text;
begin
if ('0' || coalesce(current_setting('finder_cache.counters_v1_efa1f375_depth', true), ''))::int > 0 then raise feature_not_supported using message =
  'A counted table cannot be truncated from within a write to another. Use delete there.'; end if;
perform finder_cache_counters_v1_edb2cd3b74_aa44384a_current();
perform from "category" o left join (select u0, sum(v0) as v0 from (select r.u0, r.v0 as v0 from (select fc_row."category_id" as u0, "fc_row"."stock" as v0 from "product" fc_row) r where r.u0 is not null) c group by u0) a on o."id" = a.u0
  where (o."units" is distinct from coalesce(a.v0, 0)) order by o."id" for no key update of o;
fc_storing := coalesce(current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', true), '');
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', pg_trigger_depth()::text, true);
with gap as materialized (select o."id" as k0, o."units" as s0, coalesce(a.v0, 0) as v0 from "category" o left join (select u0, sum(v0) as v0 from (select r.u0, r.v0 as v0 from (select fc_row."category_id" as u0, "fc_row"."stock" as v0 from "product" fc_row) r where r.u0 is not null) c group by u0) a on o."id" = a.u0
  where (o."units" is distinct from coalesce(a.v0, 0))),
changed as (
  update "category" t set "units" = gap.v0
  from gap where t."id" = gap.k0
) select count(*) into fc_set from gap;
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a', fc_storing, true);
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_begin() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
declare fc_set text;
begin
fc_set := set_config('finder_cache.counters_v1_efa1f375_depth', (('0' || coalesce(current_setting('finder_cache.counters_v1_efa1f375_depth', true), ''))::int + 1)::text, true);
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change0() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    SET row_security TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
declare fc_set text; fc_storing text; fc_depth int; fc_first boolean; fc_d record;
begin
fc_first := coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') = '';
if tg_level = 'ROW' then
if current_setting('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6', true) is distinct from (pg_trigger_depth() - 1)::text then fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('owners', coalesce((select string_agg(',' || to_json(p), '') from (select u0, c0, sum(n) as n from (select fc_row."id" as u0, fc_row."product_count" as c0, 1 as n from (select new.* where tg_op <> 'DELETE') fc_row where true union all select fc_row."id" as u0, fc_row."product_count" as c0, -1 as n from (select old.* where tg_op <> 'INSERT') fc_row where true) c group by u0, c0 having sum(n) <> 0) p), '')); end if;
elsif tg_nargs = 0 then
if tg_op = 'INSERT' then
if current_setting('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6', true) is distinct from (pg_trigger_depth() - 1)::text then fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('owners', coalesce((select string_agg(',' || to_json(p), '') from (select u0, c0, sum(n) as n from (select fc_row."id" as u0, fc_row."product_count" as c0, 1 as n from fc_new_rows fc_row where true) c group by u0, c0 having sum(n) <> 0) p), '')); end if;
elsif tg_op = 'DELETE' then
if current_setting('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6', true) is distinct from (pg_trigger_depth() - 1)::text then fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('owners', coalesce((select string_agg(',' || to_json(p), '') from (select u0, c0, sum(n) as n from (select fc_row."id" as u0, fc_row."product_count" as c0, -1 as n from fc_old_rows fc_row where true) c group by u0, c0 having sum(n) <> 0) p), '')); end if;
else
if current_setting('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6', true) is distinct from (pg_trigger_depth() - 1)::text then fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('owners', coalesce((select string_agg(',' || to_json(p), '') from (select u0, c0, sum(n) as n from (select fc_row."id" as u0, fc_row."product_count" as c0, 1 as n from fc_new_rows fc_row where true union all select fc_row."id" as u0, fc_row."product_count" as c0, -1 as n from fc_old_rows fc_row where true) c group by u0, c0 having sum(n) <> 0) p), '')); end if;
end if;
end if;
fc_depth := greatest(('0' || coalesce(current_setting('finder_cache.counters_v1_efa1f375_depth', true), ''))::int - (tg_level = 'STATEMENT')::int, 0);
if fc_depth = 0 and coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') <> '' then
  fc_set := set_config('finder_cache.counters_v1_efa1f375_depth', '1', true);
  if fc_first then
    fc_set := set_config('finder_cache.counters_v1_efa1f375_pending', '', true);
    fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_store(finder_cache_counters_v1_edb2cd3b74_fdd144f6_climb(), '');
  end if;
  if coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') <> '' then fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_dispatch(); end if;
end if;
fc_set := set_config('finder_cache.counters_v1_efa1f375_depth', fc_depth::text, true);
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change1() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    SET row_security TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
declare fc_set text; fc_storing text; fc_depth int; fc_first boolean; fc_d record;
begin
fc_first := coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') = '';
if tg_level = 'ROW' then
fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('c0l0', coalesce((select string_agg(',' || to_json(p), '') from (select u0, sum(v0) as v0 from (select u0, sum(v0) as v0 from (select fc_row."category_id" as u0, 1 as v0 from (select new.* where tg_op <> 'DELETE') fc_row) r where u0 is not null group by u0 union all select u0, -sum(v0) as v0 from (select fc_row."category_id" as u0, 1 as v0 from (select old.* where tg_op <> 'INSERT') fc_row) r where u0 is not null group by u0) c group by u0 having sum(v0) <> 0) p), ''));
fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('c1l0', coalesce((select string_agg(',' || to_json(p), '') from (select u0, d0, sum(n) as n from (select fc_row."category_id" as u0, fc_row."id" as d0, 1 as n from (select new.* where tg_op <> 'DELETE') fc_row where fc_row."id" is not null union all select fc_row."category_id" as u0, fc_row."id" as d0, -1 as n from (select old.* where tg_op <> 'INSERT') fc_row where fc_row."id" is not null) c group by u0, d0 having sum(n) <> 0) p), ''));
elsif tg_nargs = 0 then
if tg_op = 'INSERT' then
fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('c0l0', coalesce((select string_agg(',' || to_json(p), '') from (select u0, sum(v0) as v0 from (select fc_row."category_id" as u0, 1 as v0 from fc_new_rows fc_row) r where u0 is not null group by u0 having sum(v0) <> 0) p), ''));
fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('c1l0', coalesce((select string_agg(',' || to_json(p), '') from (select u0, d0, sum(n) as n from (select fc_row."category_id" as u0, fc_row."id" as d0, 1 as n from fc_new_rows fc_row where fc_row."id" is not null) c group by u0, d0 having sum(n) <> 0) p), ''));
elsif tg_op = 'DELETE' then
fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('c0l0', coalesce((select string_agg(',' || to_json(p), '') from (select u0, -sum(v0) as v0 from (select fc_row."category_id" as u0, 1 as v0 from fc_old_rows fc_row) r where u0 is not null group by u0 having sum(v0) <> 0) p), ''));
fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('c1l0', coalesce((select string_agg(',' || to_json(p), '') from (select u0, d0, sum(n) as n from (select fc_row."category_id" as u0, fc_row."id" as d0, -1 as n from fc_old_rows fc_row where fc_row."id" is not null) c group by u0, d0 having sum(n) <> 0) p), ''));
else
fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('c0l0', coalesce((select string_agg(',' || to_json(p), '') from (select u0, sum(v0) as v0 from (select u0, sum(v0) as v0 from (select fc_row."category_id" as u0, 1 as v0 from fc_new_rows fc_row) r where u0 is not null group by u0 union all select u0, -sum(v0) as v0 from (select fc_row."category_id" as u0, 1 as v0 from fc_old_rows fc_row) r where u0 is not null group by u0) c group by u0 having sum(v0) <> 0) p), ''));
fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('c1l0', coalesce((select string_agg(',' || to_json(p), '') from (select u0, d0, sum(n) as n from (select fc_row."category_id" as u0, fc_row."id" as d0, 1 as n from fc_new_rows fc_row where fc_row."id" is not null union all select fc_row."category_id" as u0, fc_row."id" as d0, -1 as n from fc_old_rows fc_row where fc_row."id" is not null) c group by u0, d0 having sum(n) <> 0) p), ''));
end if;
end if;
fc_depth := greatest(('0' || coalesce(current_setting('finder_cache.counters_v1_efa1f375_depth', true), ''))::int - (tg_level = 'STATEMENT')::int, 0);
if fc_depth = 0 and coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') <> '' then
  fc_set := set_config('finder_cache.counters_v1_efa1f375_depth', '1', true);
  if fc_first then
    fc_set := set_config('finder_cache.counters_v1_efa1f375_pending', '', true);
    fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_store(finder_cache_counters_v1_edb2cd3b74_fdd144f6_climb(), '');
  end if;
  if coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') <> '' then fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_dispatch(); end if;
end if;
fc_set := set_config('finder_cache.counters_v1_efa1f375_depth', fc_depth::text, true);
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change2() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    SET row_security TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
declare fc_set text; fc_storing text; fc_depth int; fc_first boolean; fc_d record;
begin
fc_first := coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') = '';
if tg_level = 'ROW' then
fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('c1l1', coalesce((select string_agg(',' || to_json(p), '') from (select u0, sum(v1) as v1 from (select u0, sum(v1) as v1 from (select fc_row."product_id" as u0, "fc_row"."total" as v1 from (select new.* where tg_op <> 'DELETE') fc_row) r where u0 is not null group by u0 union all select u0, -sum(v1) as v1 from (select fc_row."product_id" as u0, "fc_row"."total" as v1 from (select old.* where tg_op <> 'INSERT') fc_row) r where u0 is not null group by u0) c group by u0 having sum(v1) <> 0) p), ''));
elsif tg_nargs = 0 then
if tg_op = 'INSERT' then
fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('c1l1', coalesce((select string_agg(',' || to_json(p), '') from (select u0, sum(v1) as v1 from (select fc_row."product_id" as u0, "fc_row"."total" as v1 from fc_new_rows fc_row) r where u0 is not null group by u0 having sum(v1) <> 0) p), ''));
elsif tg_op = 'DELETE' then
fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('c1l1', coalesce((select string_agg(',' || to_json(p), '') from (select u0, -sum(v1) as v1 from (select fc_row."product_id" as u0, "fc_row"."total" as v1 from fc_old_rows fc_row) r where u0 is not null group by u0 having sum(v1) <> 0) p), ''));
else
fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('c1l1', coalesce((select string_agg(',' || to_json(p), '') from (select u0, sum(v1) as v1 from (select u0, sum(v1) as v1 from (select fc_row."product_id" as u0, "fc_row"."total" as v1 from fc_new_rows fc_row) r where u0 is not null group by u0 union all select u0, -sum(v1) as v1 from (select fc_row."product_id" as u0, "fc_row"."total" as v1 from fc_old_rows fc_row) r where u0 is not null group by u0) c group by u0 having sum(v1) <> 0) p), ''));
end if;
end if;
fc_depth := greatest(('0' || coalesce(current_setting('finder_cache.counters_v1_efa1f375_depth', true), ''))::int - (tg_level = 'STATEMENT')::int, 0);
if fc_depth = 0 and coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') <> '' then
  fc_set := set_config('finder_cache.counters_v1_efa1f375_depth', '1', true);
  if fc_first then
    fc_set := set_config('finder_cache.counters_v1_efa1f375_pending', '', true);
    fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_climb();
  end if;
  if coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') <> '' then fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_dispatch(); end if;
end if;
fc_set := set_config('finder_cache.counters_v1_efa1f375_depth', fc_depth::text, true);
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_claim(fc_ids bigint[]) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
declare fc_new boolean;
begin
with t as (
  insert into finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks (id) select unnest(fc_ids) on conflict (id) do update set known = true returning known
) select not bool_or(known) into fc_new from t;
if current_setting('transaction_isolation') in ('read committed', 'read uncommitted') then return fc_new; end if;
if not fc_new or (select count(*) from finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks where id = any(fc_ids)) > cardinality(fc_ids) then
  delete from finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks where id = any(fc_ids);
  insert into finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks (id) select unnest(fc_ids);
end if;
return fc_new;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_climb() RETURNS text
    LANGUAGE plpgsql
    AS $$
declare fc_all text := ''; fc_links text := ''; fc_rows text; fc_up text; fc_ids int8[]; fc_moved boolean; fc_alone boolean; fc_new boolean;
begin
fc_rows := finder_cache_counters_v1_edb2cd3b74_fdd144f6_take('c0l0');
fc_all := fc_all || fc_rows;
fc_rows := finder_cache_counters_v1_edb2cd3b74_fdd144f6_take('c1l1');
fc_moved := fc_links <> '';
fc_links := finder_cache_counters_v1_edb2cd3b74_fdd144f6_take('c1l0');
if fc_links <> '' or fc_rows <> '' then
  fc_ids := array(select hash_record_extended(row(c.d0), 101) from json_to_recordset(('[' || substr(fc_links, 2) || ']')::json) c(u0 int8, d0 int8, n numeric) union select hash_record_extended(row(s.u0), 101) from json_to_recordset(('[' || substr(fc_rows, 2) || ']')::json) s(u0 int8, v1 numeric) order by 1);
  fc_alone := fc_links <> '';
  fc_new := case when fc_alone then finder_cache_counters_v1_edb2cd3b74_fdd144f6_claim(fc_ids) else finder_cache_counters_v1_edb2cd3b74_fdd144f6_pass(fc_ids) end;
  fc_new := fc_new and strpos(fc_links, '"n":-') = 0;
  if fc_alone and fc_rows = '' and fc_new then
    fc_up := '';
  elsif cardinality(fc_ids) <= 32 then
    fc_up := coalesce((select string_agg(',' || to_json(p), '') from (with fc_net as (select u0, d0, sum(n) as n from json_to_recordset(('[' || substr(fc_links, 2) || ']')::json) c(u0 int8, d0 int8, n numeric)
      where u0 is not null group by u0, d0 having sum(n) <> 0)
    select u0, sum(v1) as v1 from (
      select e.u0, s.v1 from json_to_recordset(('[' || substr(fc_rows, 2) || ']')::json) s(u0 int8, v1 numeric),
        lateral (select * from (select fc_row."category_id" as u0, fc_row."id" as d0 from "product" fc_row) e where e.d0 = s.u0 offset 0) e
      union all select c.u0, c.n * r.v1 from fc_net c,
        lateral (select * from (select fc_row."product_id" as u0, "fc_row"."total" as v1 from "sale" fc_row) r where r.u0 = c.d0 offset 0) r where not fc_new
      union all select c.u0, c.n * -c.v1 from (select u0, n, sum(v1) over w as v1 from (
        select u0, d0, n, null::numeric as v1 from fc_net union all select null, u0, null, v1 from json_to_recordset(('[' || substr(fc_rows, 2) || ']')::json) s(u0 int8, v1 numeric)
      ) t window w as (partition by d0)) c where fc_links <> '' and not fc_new
    ) t where u0 is not null group by u0 having sum(v1) <> 0) p), '');
    if fc_alone then delete from finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks where id = any(array(select hash_record_extended(row(g.d0), 101) from (select * from (select d0 from json_to_recordset(('[' || substr(fc_links, 2) || ']')::json) c(u0 int8, d0 int8, n numeric) where n < 0) g where not exists (select from "product" t where t."id" = g.d0 offset 0) offset 0) g where not exists (select from "sale" t where t."product_id" = g.d0 offset 0))); end if;
  else
    fc_up := coalesce((select string_agg(',' || to_json(p), '') from (with fc_net as (select u0, d0, sum(n) as n from json_to_recordset(('[' || substr(fc_links, 2) || ']')::json) c(u0 int8, d0 int8, n numeric)
      where u0 is not null group by u0, d0 having sum(n) <> 0)
    select u0, sum(v1) as v1 from (
      select e.u0, s.v1 from json_to_recordset(('[' || substr(fc_rows, 2) || ']')::json) s(u0 int8, v1 numeric),
        lateral (select * from (select fc_row."category_id" as u0, fc_row."id" as d0 from "product" fc_row) e where e.d0 = s.u0) e
      union all select c.u0, c.n * r.v1 from fc_net c,
        lateral (select * from (select fc_row."product_id" as u0, "fc_row"."total" as v1 from "sale" fc_row) r where r.u0 = c.d0) r where not fc_new
      union all select c.u0, c.n * -c.v1 from (select u0, n, sum(v1) over w as v1 from (
        select u0, d0, n, null::numeric as v1 from fc_net union all select null, u0, null, v1 from json_to_recordset(('[' || substr(fc_rows, 2) || ']')::json) s(u0 int8, v1 numeric)
      ) t window w as (partition by d0)) c where fc_links <> '' and not fc_new
    ) t where u0 is not null group by u0 having sum(v1) <> 0) p), '');
    if fc_alone then delete from finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks where id = any(array(select hash_record_extended(row(g.d0), 101) from (select * from (select d0 from json_to_recordset(('[' || substr(fc_links, 2) || ']')::json) c(u0 int8, d0 int8, n numeric) where n < 0) g where not exists (select from "product" t where t."id" = g.d0) offset 0) g where not exists (select from "sale" t where t."product_id" = g.d0))); end if;
  end if;
  fc_rows := fc_up;
end if;
fc_all := fc_all || fc_rows;
if fc_all = '' then return ''; end if;
if fc_all ~ '"v[0-9]+":"' then raise numeric_value_out_of_range using message = 'A counter cannot add up NaN or infinity. Store null or a number.'; end if;
insert into finder_cache_counters_v1_edb2cd3b74_ledger select d.u0, x.name, x.amount from json_to_recordset(('[' || substr(fc_all, 2) || ']')::json) d(u0 int8, v1 numeric), lateral (values ('takings', d.v1)) x(name, amount) where x.amount <> 0;
return coalesce((select string_agg(',' || to_json(p), '') from (select d.* from json_to_recordset(('[' || substr(fc_all, 2) || ']')::json) d(u0 int8, v0 numeric) where v0 <> 0) p), '');
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_current() RETURNS void
    LANGUAGE plpgsql
    AS $$
begin
if not current_setting('transaction_isolation') in ('read committed', 'read uncommitted') then
  declare fc_id int8 := pg_snapshot_xmax(pg_current_snapshot())::text;
  begin
    if not exists (select from pg_snapshot_xip(pg_current_snapshot()) x where pg_xact_status(x) = 'committed') then
      while pg_xact_status(fc_id::text::xid8) <> 'committed' loop fc_id := fc_id + 1; end loop;
    end if;
    raise serialization_failure using message =
      'Counters cannot be counted afresh, as others have committed since this transaction began. Use read committed.';
  exception when invalid_parameter_value then null;
  end;
end if;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_dispatch() RETURNS text
    LANGUAGE plpgsql
    AS $_$
declare fc_set text; fc_rows text; fc_ids text[]; fc_all text[];
begin
while coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') <> '' loop
  fc_ids := array(select id from string_to_table(substr(coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), ''), 2), ',') id order by id collate "C");
  fc_set := set_config('finder_cache.counters_v1_efa1f375_pending', '', true);
  fc_all := '{}';
  for fc_i in 1..cardinality(fc_ids) loop
    execute format('select %s%I()', '', 'finder_cache_counters_v1_' || fc_ids[fc_i] || '_climb') into fc_rows;
    fc_all := fc_all || fc_rows;
  end loop;
  for fc_i in 1..cardinality(fc_ids) loop
    fc_rows := '';
    for fc_j in fc_i + 1..cardinality(fc_ids) loop
      if left(fc_ids[fc_j], 10) = left(fc_ids[fc_i], 10) then fc_rows := fc_rows || fc_all[fc_j]; end if;
    end loop;
    execute format('select %s%I($1, $2)', '', 'finder_cache_counters_v1_' || fc_ids[fc_i] || '_store') using fc_all[fc_i], fc_rows;
  end loop;
end loop;
return null;
end
$_$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_follow() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    SET row_security TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
begin
if tg_op = 'UPDATE' and old."id" = new."id" then return null; end if;
if tg_op <> 'DELETE' and cardinality(array['visits']::text[]) > 0 then
  delete from finder_cache_counters_v1_edb2cd3b74_ledger l where l.k0 = new."id" and name = any(array['visits']::text[]);
end if;
if tg_op = 'INSERT' then return null; end if;
with gone as (
  delete from finder_cache_counters_v1_edb2cd3b74_ledger l where l.k0 = old."id" and (name = any(array['visits']::text[]) or name = any(array['takings']::text[]) and settled is not null) returning *
) insert into finder_cache_counters_v1_edb2cd3b74_ledger
select old."id", name, amount, true, null::numeric from gone where name = any(array['takings']::text[])
union all select old."id", unnest(array['takings']::text[]), 0, false, null
union all select new."id", name, amount, true, null from gone where tg_op = 'UPDATE' and name = any(array['visits']::text[])
union all select new."id", name, 0, true, settled from gone where tg_op = 'UPDATE' and settled is not null
on conflict (k0, name) where settled is not null do update set settled = excluded.settled;
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_guard() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
begin
new."product_count" := case tg_op when 'INSERT' then 0 else old."product_count" end;
return new;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_pass(fc_ids bigint[]) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
declare fc_id int8;
begin
foreach fc_id in array fc_ids loop
  loop
    perform from finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks where id = fc_id for share;
    exit when found;
    insert into finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks (id) values (fc_id) on conflict do nothing;
    exit when found;
  end loop;
end loop;
insert into finder_cache_counters_v1_edb2cd3b74_fdd144f6_traces select unnest(fc_ids);
return false;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_prune() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    SET row_security TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
declare fc_rows tid[];
begin
if current_setting('transaction_isolation') = 'serializable' and random() > 0.1 then return null; end if;
if not exists (select from finder_cache_counters_v1_edb2cd3b74_fdd144f6_traces where ctid = new.ctid) then return null; end if;
if current_setting('transaction_isolation') in ('read committed', 'read uncommitted') then
  delete from finder_cache_counters_v1_edb2cd3b74_fdd144f6_traces where ctid = any(array(select ctid from finder_cache_counters_v1_edb2cd3b74_fdd144f6_traces where id = new.id and ctid <> new.ctid for update skip locked));
else
  begin
    delete from finder_cache_counters_v1_edb2cd3b74_fdd144f6_traces where ctid = any(array(select ctid from finder_cache_counters_v1_edb2cd3b74_fdd144f6_traces where id = new.id and ctid <> new.ctid for update skip locked));
  exception when serialization_failure then null;
  end;
end if;
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_push(fc_queue text, fc_rows text) RETURNS text
    LANGUAGE plpgsql
    AS $$
declare fc_set text; fc_tier int := 0;
begin
if fc_rows = '' then return null; end if;
if not strpos(coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), ''), 'edb2cd3b74_fdd144f6') > 0 then fc_set := set_config('finder_cache.counters_v1_efa1f375_pending', coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), '') || ',edb2cd3b74_fdd144f6', true); end if;
loop
  fc_rows := coalesce(current_setting('finder_cache.counters_v1_efa1f375_edb2cd3b74_fdd144f6_' || fc_queue || '_' || fc_tier::text, true), '') || fc_rows;
  exit when fc_tier = 2 or octet_length(fc_rows) < 8192 << (6 * fc_tier);
  fc_set := set_config('finder_cache.counters_v1_efa1f375_edb2cd3b74_fdd144f6_' || fc_queue || '_' || fc_tier::text, '', true);
  fc_tier := fc_tier + 1;
end loop;
fc_set := set_config('finder_cache.counters_v1_efa1f375_edb2cd3b74_fdd144f6_' || fc_queue || '_' || fc_tier::text, fc_rows, true);
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_ready(fc_signature text, fc_owner regclass) RETURNS boolean
    LANGUAGE plpgsql STABLE
    SET search_path TO 'public', 'pg_temp'
    AS $$
begin
if fc_signature <> 'd50c60b2a1e93192' or fc_owner is distinct from to_regclass('"category"') or not coalesce((select count(*) >= 7 + bool_or(tgnargs > 0)::int and bool_and(tgenabled in ('O', 'A'))
    from pg_trigger where tgrelid = to_regclass('"category"') and tgname ^@ 'finder_cache_counters_v1_edb2cd3b74_fdd144f6_' and right(tgname, 8) = 'efa1f375'), false) or not coalesce((select count(*) >= 5 + bool_or(tgnargs > 0)::int and bool_and(tgenabled in ('O', 'A'))
    from pg_trigger where tgrelid = to_regclass('"product"') and tgname ^@ 'finder_cache_counters_v1_edb2cd3b74_fdd144f6_' and right(tgname, 8) = 'efa1f375'), false) or not coalesce((select count(*) >= 5 + bool_or(tgnargs > 0)::int and bool_and(tgenabled in ('O', 'A'))
    from pg_trigger where tgrelid = to_regclass('"sale"') and tgname ^@ 'finder_cache_counters_v1_edb2cd3b74_fdd144f6_' and right(tgname, 8) = 'efa1f375'), false) then
  raise sqlstate '55000' using message = 'finder_cache_counters_v1_edb2cd3b74_fdd144f6_ready: the triggers are missing or out of date';
end if;
return true;
end
$$;
COMMENT ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_ready(fc_signature text, fc_owner regclass) IS '{"names": ["productCount", "takings", "visits"], "measured": ["takings"], "signature": "d50c60b2a1e93192"}';
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_store(fc_rows text, fc_later text) RETURNS text
    LANGUAGE plpgsql
    AS $$
declare fc_set text; fc_storing text; fc_d record; fc_a record; fc_new boolean; fc_there boolean;
begin
if fc_rows <> '' then
if fc_later <> '' then
  for fc_d in select distinct u0 from json_to_recordset(('[' || substr(fc_rows || fc_later, 2) || ']')::json) c(u0 int8) order by u0 loop
    perform from "category" o where o."id" = fc_d.u0 for no key update;
  end loop;
end if;
fc_storing := coalesce(current_setting('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6', true), '');
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6', pg_trigger_depth()::text, true);
for fc_d in select u0, sum(v0) as v0 from json_to_recordset(('[' || substr(fc_rows, 2) || ']')::json) c(u0 int8, v0 numeric)
    group by u0 having sum(v0) <> 0 order by u0 loop update "category" o set "product_count" = o."product_count" + coalesce(fc_d.v0, 0) where o."id" = fc_d.u0;
  if not found then fc_set := finder_cache_counters_v1_edb2cd3b74_fdd144f6_push('owners', coalesce((select string_agg(',' || to_json(p), '') from (select fc_d.u0 as u0, 0 as n) p), '')); end if; end loop;
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6', fc_storing, true);
end if;
if strpos(coalesce(current_setting('finder_cache.counters_v1_efa1f375_pending', true), ''), 'edb2cd3b74_fdd144f6') > 0 then return null; end if;
fc_rows := finder_cache_counters_v1_edb2cd3b74_fdd144f6_take('owners');
if fc_rows = '' then return null; end if;
fc_new := finder_cache_counters_v1_edb2cd3b74_fdd144f6_claim(array(select distinct hash_record_extended(row(u0), 0) from json_to_recordset(('[' || substr(fc_rows, 2) || ']')::json) c(u0 int8, n int) order by 1));
if fc_new and fc_rows !~ '"n":[-0]' then return null; end if;
for fc_d in select u0, min(n) as n from json_to_recordset(('[' || substr(fc_rows, 2) || ']')::json) c(u0 int8, n int) group by u0 order by u0 loop
  perform from "category" o where o."id" = fc_d.u0 for no key update;
  fc_there := found;
  continue when not fc_there and fc_d.n >= 0;
  select coalesce(sum(v0), 0) as v0 into fc_a from (select r.u0, r.v0 as v0 from (select fc_row."category_id" as u0, 1 as v0 from "product" fc_row) r where r.u0 = fc_d.u0) c;
  if fc_there then
    fc_storing := coalesce(current_setting('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6', true), '');
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6', pg_trigger_depth()::text, true);
update "category" o set "product_count" = fc_a.v0 where o."id" = fc_d.u0
      and row(o."product_count") is distinct from row(fc_a.v0);
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6', fc_storing, true);
  elsif fc_a.v0 = 0 then
    delete from finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks where id = hash_record_extended(row(fc_d.u0), 0);
  end if;
end loop;
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_take(fc_queue text) RETURNS text
    LANGUAGE plpgsql
    AS $$
declare fc_set text; fc_rows text := '';
begin
for fc_tier in 0..2 loop
  continue when coalesce(current_setting('finder_cache.counters_v1_efa1f375_edb2cd3b74_fdd144f6_' || fc_queue || '_' || fc_tier::text, true), '') = '';
  fc_rows := fc_rows || coalesce(current_setting('finder_cache.counters_v1_efa1f375_edb2cd3b74_fdd144f6_' || fc_queue || '_' || fc_tier::text, true), '');
  fc_set := set_config('finder_cache.counters_v1_efa1f375_edb2cd3b74_fdd144f6_' || fc_queue || '_' || fc_tier::text, '', true);
end loop;
return fc_rows;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_total(fc_name text, fc_k0 bigint) RETURNS numeric
    LANGUAGE plpgsql STABLE
    SET search_path TO 'public', 'pg_temp'
    SET jit TO 'off'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
begin
return (select coalesce(sum(amount), 0) from finder_cache_counters_v1_edb2cd3b74_ledger l where l.k0 = fc_k0 and l.name = fc_name);
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate0() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    SET row_security TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
declare fc_set text; fc_storing text;
begin
if ('0' || coalesce(current_setting('finder_cache.counters_v1_efa1f375_depth', true), ''))::int > 0 then raise feature_not_supported using message =
  'A counted table cannot be truncated from within a write to another. Use delete there.'; end if;
perform finder_cache_counters_v1_edb2cd3b74_fdd144f6_current();
delete from finder_cache_counters_v1_edb2cd3b74_ledger l where name = any(array['visits']::text[]) and not exists (select from "category" o where o."id" = l.k0);
update finder_cache_counters_v1_edb2cd3b74_ledger l set settled = null where name = any(array['takings']::text[]) and settled is not null and not exists (select from "category" o where o."id" = l.k0);
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate1() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    SET row_security TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
declare fc_set text; fc_storing text;
begin
if ('0' || coalesce(current_setting('finder_cache.counters_v1_efa1f375_depth', true), ''))::int > 0 then raise feature_not_supported using message =
  'A counted table cannot be truncated from within a write to another. Use delete there.'; end if;
perform finder_cache_counters_v1_edb2cd3b74_fdd144f6_current();
perform from "category" o left join (select u0, sum(v0) as v0 from (select r.u0, r.v0 as v0 from (select fc_row."category_id" as u0, 1 as v0 from "product" fc_row) r where r.u0 is not null) c group by u0) a on o."id" = a.u0
  where (o."product_count" is distinct from coalesce(a.v0, 0)) order by o."id" for no key update of o;
fc_storing := coalesce(current_setting('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6', true), '');
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6', pg_trigger_depth()::text, true);
with gap as materialized (select o."id" as k0, o."product_count" as s0, coalesce(a.v0, 0) as v0 from "category" o left join (select u0, sum(v0) as v0 from (select r.u0, r.v0 as v0 from (select fc_row."category_id" as u0, 1 as v0 from "product" fc_row) r where r.u0 is not null) c group by u0) a on o."id" = a.u0
  where (o."product_count" is distinct from coalesce(a.v0, 0))),
changed as (
  update "category" t set "product_count" = gap.v0
  from gap where t."id" = gap.k0
) select count(*) into fc_set from gap;
fc_set := set_config('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6', fc_storing, true);
with gap as (
  select k0, name, sum(actual) as actual, sum(stored) as stored from (
    select k0, name, 0 as actual, amount as stored from finder_cache_counters_v1_edb2cd3b74_ledger l where name = any(array['takings']::text[])
    union all
    select d.u0, x.name, coalesce(x.amount, 0), 0 from (select u0, sum(v1) as v1 from (select r.u0, r.v1 as v1 from (select a.u0, b.v1 from (select fc_row."category_id" as u0, fc_row."id" as d0 from "product" fc_row) a join (select fc_row."product_id" as u0, "fc_row"."total" as v1 from "sale" fc_row) b on a.d0 = b.u0) r where r.u0 is not null) c group by u0) d, lateral (values ('takings', d.v1)) x(name, amount)
  ) c group by k0, name having sum(actual) <> sum(stored)
), added as (
  insert into finder_cache_counters_v1_edb2cd3b74_ledger select k0, name, actual - stored, true, case when false then actual end from gap
) select count(*) into fc_set from gap;
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate2() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    SET row_security TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
declare fc_set text; fc_storing text;
begin
if ('0' || coalesce(current_setting('finder_cache.counters_v1_efa1f375_depth', true), ''))::int > 0 then raise feature_not_supported using message =
  'A counted table cannot be truncated from within a write to another. Use delete there.'; end if;
perform finder_cache_counters_v1_edb2cd3b74_fdd144f6_current();
with gap as (
  select k0, name, sum(actual) as actual, sum(stored) as stored from (
    select k0, name, 0 as actual, amount as stored from finder_cache_counters_v1_edb2cd3b74_ledger l where name = any(array['takings']::text[])
    union all
    select d.u0, x.name, coalesce(x.amount, 0), 0 from (select u0, sum(v1) as v1 from (select r.u0, r.v1 as v1 from (select a.u0, b.v1 from (select fc_row."category_id" as u0, fc_row."id" as d0 from "product" fc_row) a join (select fc_row."product_id" as u0, "fc_row"."total" as v1 from "sale" fc_row) b on a.d0 = b.u0) r where r.u0 is not null) c group by u0) d, lateral (values ('takings', d.v1)) x(name, amount)
  ) c group by k0, name having sum(actual) <> sum(stored)
), added as (
  insert into finder_cache_counters_v1_edb2cd3b74_ledger select k0, name, actual - stored, true, case when false then actual end from gap
) select count(*) into fc_set from gap;
return null;
end
$$;
CREATE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fold() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'public', 'pg_temp'
    SET row_security TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    AS $$
declare fc_rows tid[];
begin
if current_setting('transaction_isolation') = 'serializable' and random() > 0.1 then return null; end if;
if not exists (select from finder_cache_counters_v1_edb2cd3b74_ledger where ctid = new.ctid) then return null; end if;
if current_setting('transaction_isolation') in ('read committed', 'read uncommitted') then
  fc_rows := array(select ctid from finder_cache_counters_v1_edb2cd3b74_ledger l where l.k0 = new.k0 and l.name = new.name and settled is null for update skip locked);
  if cardinality(fc_rows) > 1 or new.amount = 0 then
    with gone as (delete from finder_cache_counters_v1_edb2cd3b74_ledger where ctid = any(fc_rows) returning amount)
    insert into finder_cache_counters_v1_edb2cd3b74_ledger select new.k0, new.name, sum(amount), true from gone having sum(amount) <> 0;
  end if;
else
  begin
    fc_rows := array(select ctid from finder_cache_counters_v1_edb2cd3b74_ledger l where l.k0 = new.k0 and l.name = new.name and settled is null for update skip locked);
  if cardinality(fc_rows) > 1 or new.amount = 0 then
    with gone as (delete from finder_cache_counters_v1_edb2cd3b74_ledger where ctid = any(fc_rows) returning amount)
    insert into finder_cache_counters_v1_edb2cd3b74_ledger select new.k0, new.name, sum(amount), true from gone having sum(amount) <> 0;
  end if;
  exception when serialization_failure then null;
  end;
end if;
return null;
end
$$;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.category (
    id integer NOT NULL,
    name character varying(255) DEFAULT 'x'::character varying NOT NULL,
    parent_id integer,
    product_count integer DEFAULT 0 NOT NULL,
    in_stock integer DEFAULT 0 NOT NULL,
    units integer DEFAULT 0 NOT NULL,
    review_count integer DEFAULT 0 NOT NULL,
    praise integer DEFAULT 0 NOT NULL,
    revenue numeric(14,2) DEFAULT 0 NOT NULL,
    taggings integer DEFAULT 0 NOT NULL,
    nearby integer DEFAULT 0 NOT NULL,
    child_count integer DEFAULT 0 NOT NULL
);
CREATE TABLE public.finder_cache_counters_v1_e3b0c44298_ledger (
    name text NOT NULL,
    amount numeric NOT NULL,
    folded boolean DEFAULT false NOT NULL,
    settled numeric
);
ALTER TABLE ONLY public.finder_cache_counters_v1_e3b0c44298_ledger REPLICA IDENTITY FULL;
CREATE TABLE public.finder_cache_counters_v1_edb2cd3b74_aa44384a_locks (
    id bigint NOT NULL,
    known boolean DEFAULT false NOT NULL
);
CREATE TABLE public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks (
    id bigint NOT NULL,
    known boolean DEFAULT false NOT NULL
);
CREATE TABLE public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_traces (
    id bigint NOT NULL
);
ALTER TABLE ONLY public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_traces REPLICA IDENTITY FULL;
CREATE TABLE public.finder_cache_counters_v1_edb2cd3b74_ledger (
    k0 bigint NOT NULL,
    name text NOT NULL,
    amount numeric NOT NULL,
    folded boolean DEFAULT false NOT NULL,
    settled numeric
);
ALTER TABLE ONLY public.finder_cache_counters_v1_edb2cd3b74_ledger REPLICA IDENTITY FULL;
CREATE TABLE public.product (
    id integer NOT NULL,
    category_id integer,
    stock integer,
    title text
);
CREATE TABLE public.product_tags (
    product_id integer NOT NULL,
    tag_id integer NOT NULL
);
CREATE TABLE public.review (
    id integer NOT NULL,
    product_id integer,
    stars integer DEFAULT 3 NOT NULL
);
CREATE TABLE public.sale (
    id integer NOT NULL,
    product_id integer,
    total numeric(14,2),
    at timestamp with time zone
);
CREATE TABLE public.tag (
    id integer NOT NULL,
    product_count integer DEFAULT 0 NOT NULL,
    units integer DEFAULT 0 NOT NULL,
    review_count integer DEFAULT 0 NOT NULL
);
INSERT INTO public.category VALUES (3, 'x', 1, 0, 0, 0, 0, 0, 0.00, 0, 0, 0);
INSERT INTO public.category VALUES (2, 'x', 1, 1, 0, 7, 0, 0, 0.00, 0, 0, 0);
INSERT INTO public.category VALUES (1, 'x', NULL, 2, 0, 5, 0, 0, 0.00, 0, 0, 0);
INSERT INTO public.finder_cache_counters_v1_e3b0c44298_ledger VALUES ('signups', 3, false, NULL);
INSERT INTO public.finder_cache_counters_v1_e3b0c44298_ledger VALUES ('signups', 0, true, 3);
INSERT INTO public.finder_cache_counters_v1_e3b0c44298_ledger VALUES ('signups', 1, false, NULL);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_aa44384a_locks VALUES (3647684041653542134, false);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_aa44384a_locks VALUES (-6566953864026435689, false);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_aa44384a_locks VALUES (-3670598878359251130, false);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks VALUES (5784975697085074595, false);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks VALUES (5845845654910236923, false);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks VALUES (8475339199234036657, false);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks VALUES (3348729781048547506, false);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks VALUES (3647684041653542134, false);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks VALUES (-6566953864026435689, false);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks VALUES (-3670598878359251130, false);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_traces VALUES (3348729781048547506);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_ledger VALUES (1, 'takings', 10.75, true, 10.75);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_ledger VALUES (2, 'takings', 99.99, true, 99.99);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_ledger VALUES (1, 'visits', 41, false, NULL);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_ledger VALUES (2, 'visits', 7, false, NULL);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_ledger VALUES (1, 'visits', 0, true, 41);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_ledger VALUES (2, 'visits', 0, true, 7);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_ledger VALUES (2, 'visits', 2, false, NULL);
INSERT INTO public.finder_cache_counters_v1_edb2cd3b74_ledger VALUES (1, 'takings', 1.25, false, NULL);
INSERT INTO public.product VALUES (1, 1, 5, NULL);
INSERT INTO public.product VALUES (2, 1, 0, NULL);
INSERT INTO public.product VALUES (3, 2, 7, NULL);
INSERT INTO public.product VALUES (4, NULL, 1, NULL);
INSERT INTO public.product_tags VALUES (1, 1);
INSERT INTO public.product_tags VALUES (1, 2);
INSERT INTO public.product_tags VALUES (3, 1);
INSERT INTO public.review VALUES (1, 1, 5);
INSERT INTO public.review VALUES (2, 1, 2);
INSERT INTO public.review VALUES (3, 3, 4);
INSERT INTO public.review VALUES (4, 4, 5);
INSERT INTO public.sale VALUES (1, 1, 10.50, NULL);
INSERT INTO public.sale VALUES (2, 2, 0.25, NULL);
INSERT INTO public.sale VALUES (3, 3, 99.99, NULL);
INSERT INTO public.sale VALUES (4, 3, NULL, NULL);
INSERT INTO public.sale VALUES (5, 1, 1.25, NULL);
INSERT INTO public.tag VALUES (1, 0, 0, 0);
INSERT INTO public.tag VALUES (2, 0, 0, 0);
ALTER TABLE ONLY public.category
    ADD CONSTRAINT category_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.finder_cache_counters_v1_edb2cd3b74_aa44384a_locks
    ADD CONSTRAINT finder_cache_counters_v1_edb2cd3b74_aa44384a_locks_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks
    ADD CONSTRAINT finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.product
    ADD CONSTRAINT product_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.product_tags
    ADD CONSTRAINT product_tags_pkey PRIMARY KEY (product_id, tag_id);
ALTER TABLE ONLY public.review
    ADD CONSTRAINT review_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.sale
    ADD CONSTRAINT sale_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.tag
    ADD CONSTRAINT tag_pkey PRIMARY KEY (id);
CREATE INDEX category_parent_id_index ON public.category USING btree (parent_id);
CREATE INDEX finder_cache_counters_v1_e3b0c44298_ledger_name_idx ON public.finder_cache_counters_v1_e3b0c44298_ledger USING btree (name);
CREATE UNIQUE INDEX finder_cache_counters_v1_e3b0c44298_ledger_name_idx1 ON public.finder_cache_counters_v1_e3b0c44298_ledger USING btree (name) WHERE (settled IS NOT NULL);
CREATE INDEX finder_cache_counters_v1_edb2cd3b74_fdd144f6_traces_id_idx ON public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_traces USING btree (id);
CREATE INDEX finder_cache_counters_v1_edb2cd3b74_ledger_k0_name_idx ON public.finder_cache_counters_v1_edb2cd3b74_ledger USING btree (k0, name);
CREATE UNIQUE INDEX finder_cache_counters_v1_edb2cd3b74_ledger_k0_name_idx1 ON public.finder_cache_counters_v1_edb2cd3b74_ledger USING btree (k0, name) WHERE (settled IS NOT NULL);
CREATE INDEX product_category_id_index ON public.product USING btree (category_id);
CREATE INDEX review_product_id_index ON public.review USING btree (product_id);
CREATE INDEX sale_product_id_index ON public.sale USING btree (product_id);
CREATE CONSTRAINT TRIGGER finder_cache_counters_v1_e3b0c44298_fold AFTER INSERT ON public.finder_cache_counters_v1_e3b0c44298_ledger DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN (((NOT new.folded) AND ((new.amount = (0)::numeric) OR (random() < (0.125)::double precision)))) EXECUTE FUNCTION public.finder_cache_counters_v1_e3b0c44298_fold();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_aa44384a_begin_efa1f375 BEFORE INSERT OR DELETE OR UPDATE ON public.category FOR EACH STATEMENT WHEN ((current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a'::text, true) IS DISTINCT FROM (pg_trigger_depth())::text)) EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_begin();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_aa44384a_begin_efa1f375 BEFORE INSERT OR DELETE OR UPDATE ON public.product FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_begin();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_aa44384a_delete_efa1f375 AFTER DELETE ON public.category REFERENCING OLD TABLE AS fc_old_rows FOR EACH STATEMENT WHEN ((current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a'::text, true) IS DISTINCT FROM (pg_trigger_depth())::text)) EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_change0();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_aa44384a_delete_efa1f375 AFTER DELETE ON public.product REFERENCING OLD TABLE AS fc_old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_change1();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_aa44384a_guard_efa1f375 BEFORE INSERT OR UPDATE ON public.category FOR EACH ROW WHEN ((current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a'::text, true) IS DISTINCT FROM (pg_trigger_depth())::text)) EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_guard();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_aa44384a_insert_efa1f375 AFTER INSERT ON public.category REFERENCING NEW TABLE AS fc_new_rows FOR EACH STATEMENT WHEN ((current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a'::text, true) IS DISTINCT FROM (pg_trigger_depth())::text)) EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_change0();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_aa44384a_insert_efa1f375 AFTER INSERT ON public.product REFERENCING NEW TABLE AS fc_new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_change1();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_aa44384a_truncate_efa1f375 AFTER TRUNCATE ON public.category FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_truncate0();
ALTER TABLE public.category ENABLE ALWAYS TRIGGER finder_cache_counters_v1_edb2cd3b74_aa44384a_truncate_efa1f375;
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_aa44384a_truncate_efa1f375 AFTER TRUNCATE ON public.product FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_truncate1();
ALTER TABLE public.product ENABLE ALWAYS TRIGGER finder_cache_counters_v1_edb2cd3b74_aa44384a_truncate_efa1f375;
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_aa44384a_update_efa1f375 AFTER UPDATE ON public.category REFERENCING OLD TABLE AS fc_old_rows NEW TABLE AS fc_new_rows FOR EACH STATEMENT WHEN ((current_setting('finder_cache.counters_v1_storing_edb2cd3b74_aa44384a'::text, true) IS DISTINCT FROM (pg_trigger_depth())::text)) EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_change0();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_aa44384a_update_efa1f375 AFTER UPDATE ON public.product REFERENCING OLD TABLE AS fc_old_rows NEW TABLE AS fc_new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_change1();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_begin_efa1f375 BEFORE INSERT OR DELETE OR UPDATE ON public.category FOR EACH STATEMENT WHEN ((current_setting('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6'::text, true) IS DISTINCT FROM (pg_trigger_depth())::text)) EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_begin();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_begin_efa1f375 BEFORE INSERT OR DELETE OR UPDATE ON public.product FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_begin();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_begin_efa1f375 BEFORE INSERT OR DELETE OR UPDATE ON public.sale FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_begin();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_delete_efa1f375 AFTER DELETE ON public.category REFERENCING OLD TABLE AS fc_old_rows FOR EACH STATEMENT WHEN ((current_setting('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6'::text, true) IS DISTINCT FROM (pg_trigger_depth())::text)) EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change0();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_delete_efa1f375 AFTER DELETE ON public.product REFERENCING OLD TABLE AS fc_old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change1();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_delete_efa1f375 AFTER DELETE ON public.sale REFERENCING OLD TABLE AS fc_old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change2();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_follow_efa1f375 AFTER INSERT OR DELETE OR UPDATE ON public.category FOR EACH ROW EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_follow();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_guard_efa1f375 BEFORE INSERT OR UPDATE ON public.category FOR EACH ROW WHEN ((current_setting('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6'::text, true) IS DISTINCT FROM (pg_trigger_depth())::text)) EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_guard();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_insert_efa1f375 AFTER INSERT ON public.category REFERENCING NEW TABLE AS fc_new_rows FOR EACH STATEMENT WHEN ((current_setting('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6'::text, true) IS DISTINCT FROM (pg_trigger_depth())::text)) EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change0();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_insert_efa1f375 AFTER INSERT ON public.product REFERENCING NEW TABLE AS fc_new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change1();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_insert_efa1f375 AFTER INSERT ON public.sale REFERENCING NEW TABLE AS fc_new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change2();
CREATE CONSTRAINT TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_prune AFTER INSERT ON public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_traces DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN ((random() < (0.125)::double precision)) EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_prune();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate_efa1f375 AFTER TRUNCATE ON public.category FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate0();
ALTER TABLE public.category ENABLE ALWAYS TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate_efa1f375;
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate_efa1f375 AFTER TRUNCATE ON public.product FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate1();
ALTER TABLE public.product ENABLE ALWAYS TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate_efa1f375;
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate_efa1f375 AFTER TRUNCATE ON public.sale FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate2();
ALTER TABLE public.sale ENABLE ALWAYS TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate_efa1f375;
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_update_efa1f375 AFTER UPDATE ON public.category REFERENCING OLD TABLE AS fc_old_rows NEW TABLE AS fc_new_rows FOR EACH STATEMENT WHEN ((current_setting('finder_cache.counters_v1_storing_edb2cd3b74_fdd144f6'::text, true) IS DISTINCT FROM (pg_trigger_depth())::text)) EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change0();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_update_efa1f375 AFTER UPDATE ON public.product REFERENCING OLD TABLE AS fc_old_rows NEW TABLE AS fc_new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change1();
CREATE TRIGGER finder_cache_counters_v1_edb2cd3b74_fdd144f6_update_efa1f375 AFTER UPDATE ON public.sale REFERENCING OLD TABLE AS fc_old_rows NEW TABLE AS fc_new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change2();
CREATE CONSTRAINT TRIGGER finder_cache_counters_v1_edb2cd3b74_fold AFTER INSERT ON public.finder_cache_counters_v1_edb2cd3b74_ledger DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN (((NOT new.folded) AND ((new.amount = (0)::numeric) OR (random() < (0.125)::double precision)))) EXECUTE FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fold();
ALTER TABLE ONLY public.category
    ADD CONSTRAINT category_parent_id_foreign FOREIGN KEY (parent_id) REFERENCES public.category(id) ON UPDATE CASCADE ON DELETE SET NULL;
ALTER TABLE ONLY public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_traces
    ADD CONSTRAINT finder_cache_counters_v1_edb2cd3b74_fdd144f6_traces_id_fkey FOREIGN KEY (id) REFERENCES public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_locks(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.product
    ADD CONSTRAINT product_category_id_foreign FOREIGN KEY (category_id) REFERENCES public.category(id) ON UPDATE CASCADE ON DELETE CASCADE;
ALTER TABLE ONLY public.product_tags
    ADD CONSTRAINT product_tags_product_id_foreign FOREIGN KEY (product_id) REFERENCES public.product(id) ON UPDATE CASCADE ON DELETE CASCADE;
ALTER TABLE ONLY public.product_tags
    ADD CONSTRAINT product_tags_tag_id_foreign FOREIGN KEY (tag_id) REFERENCES public.tag(id) ON UPDATE CASCADE ON DELETE CASCADE;
ALTER TABLE ONLY public.review
    ADD CONSTRAINT review_product_id_foreign FOREIGN KEY (product_id) REFERENCES public.product(id) ON UPDATE CASCADE ON DELETE CASCADE;
ALTER TABLE ONLY public.sale
    ADD CONSTRAINT sale_product_id_foreign FOREIGN KEY (product_id) REFERENCES public.product(id) ON UPDATE CASCADE ON DELETE SET NULL;
REVOKE ALL ON FUNCTION public.finder_cache_counters_v1_e3b0c44298_fold() FROM PUBLIC;
REVOKE ALL ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_change0() FROM PUBLIC;
REVOKE ALL ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_change1() FROM PUBLIC;
REVOKE ALL ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_truncate0() FROM PUBLIC;
REVOKE ALL ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_aa44384a_truncate1() FROM PUBLIC;
REVOKE ALL ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change0() FROM PUBLIC;
REVOKE ALL ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change1() FROM PUBLIC;
REVOKE ALL ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_change2() FROM PUBLIC;
REVOKE ALL ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_follow() FROM PUBLIC;
REVOKE ALL ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_prune() FROM PUBLIC;
REVOKE ALL ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate0() FROM PUBLIC;
REVOKE ALL ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate1() FROM PUBLIC;
REVOKE ALL ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fdd144f6_truncate2() FROM PUBLIC;
REVOKE ALL ON FUNCTION public.finder_cache_counters_v1_edb2cd3b74_fold() FROM PUBLIC;
