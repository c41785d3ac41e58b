// Which selects `handWritten` keeps, by their text and the catalog.
import { expect, test } from 'vitest';
import { CACHES_PIVOT, library, TTL } from '../../support/library.ts';

const lines = (text) => text.trim().split(/\s*\n\s*/);

test('ordinary selects are sent once', async () => {
  const { kept } = await library({ seed: `create extension citext; create type mood as enum ('up', 'down')` });
  for (const sql of lines(String.raw`
    select * from book order by id
    SELECT "b".* FROM "public"."book" AS "b" ORDER BY 1;
    /* a note */ (select id from BOOK order by id) -- and another
    table shelf
    select count(*), sum(pages), avg(pages), min(name), max(since), bool_or(pages > 9) from only book
    select lower(name), upper(name), length(name), coalesce(extra, '{}'), nullif(id, 1), greatest(id, 2) from book
    select concat(name, id), name || id, format('%s', id), replace(name, 'b', 'c'), left(name, 2), id % 2 from book
    select string_agg(name, E'\n' order by id), array_agg(id order by id), json_agg(b order by id) from book b
    select jsonb_build_object('a', id), to_jsonb(b), row_to_json(b), extra->'n'->>0, extra @> '{}' from book b
    select id::text, cast(pages as numeric(10, 2)), pages::double precision, name::character varying(3) from book
    select array[id, 2]::int[], 'up'::mood, name::citext, interval '1 day', since + '2 h'::interval from book
    select since::date, b.since::timestamp(0) with time zone, date(since), cast(since as time) from book b
    select date_trunc('month', since)::date, (since at time zone 'UTC')::date, to_char(since, 'YYYY') from book
    select max(since)::date as since from book where since > date '2020-01-02' and since < '2021-01-01'::timestamptz
    select extract(year from b.since), substring(name from 2 for 3), trim(both 'b' from name) from book b
    select rank() over (partition by shelf_id order by id), lag(id) over w from book window w as (order by id)
    select count(*) filter (where id > 1), percentile_cont(0.5) within group (order by pages) from book
    select shelf_id, count(distinct pages) from book group by rollup (shelf_id) having count(*) > 0 order by 1, 2
    select distinct on (shelf_id) id from book order by shelf_id, id limit 2 offset 0
    select case when id in (1, 2) then 'a' else 'b' end from book where name ilike 'B%' and id between 1 and 5
    select id from book where id is distinct from (pages) and id is not distinct from id and id = any ('{1,2}')
    select b.id, s.name from book b join shelf s on (s.id = b.shelf_id), tag t where (t.id = 1) order by 1
    select id from book left join (shelf join tag using (id)) using (id) order by id
    select t.name from book_tags bt inner join tag t on t.id = bt.tag_id order by 1
    select id, (select count(*) from book where shelf_id = s.id) from shelf s where exists (select from tag)
    select n from shelf s, lateral (select max(id) from book where shelf_id = s.id) top(n) order by 1
    select v, n from book, jsonb_array_elements(extra->'n') with ordinality as e(v, n) order by 1
    select id from book join (values (1), (2)) v(id) using (id) order by 1
    select id from book union select id from shelf except (select id from tag) order by 1
    with loan as (select since::date as day from book) select l.day from loan l order by 1
    with book as materialized (select id from book where id < 3) select * from book order by 1
    with recursive n(i) as (select min(id) from tag union all select i + 1 from n where i < 4) select * from n
    select 1 as from, name as version, 'known nowhere' as "into" from shelf
  `)) {
    if (CACHES_PIVOT || !sql.includes('book_tags')) await kept(sql);
  }
});

test('a select that reads anything but cached tables is sent each time', async () => {
  const seed = `create view shelves as select * from shelf; create table "Book" (id int); create table "as" ("as" int);
    create schema audit; create table audit.book (entry text)`;
  const { refused, cache } = await library({ seed });
  for (const sql of lines(`
    select * from book join loan on book_id = book.id
    select * from book b join shelf s on s.id = any (array[1, 2]), loan
    select * from book, (shelf cross join loan) where false
    select * from book, ((select 1) union select id from loan) x
    select * from book where id in ((select 1) union select id from loan)
    select * from book where exists (table loan)
    select * from book order by (select 1. from loan)
    select (select a.as from "as" a), (select 1 as as from loan) from book
    select substring((select id::text from loan) from 1) from book
    select * from book, lateral unnest(array(select id from loan))
    with loan as (select * from loan) select * from loan, book
    with a as (select * from loan), loan as (select 1) select * from a, book
    select * from (with loan as (select * from book) select * from loan) a, loan
    with loan as (select 1) select * from public.loan, book
    select * from shelves, book
    select * from "Book"
    select * from audit.book
    select relname from pg_class, book
  `)) {
    expect(await refused(sql), sql).toMatch(/^hand-written: .* is not\. Cache it/);
  }
  expect(await refused('with book as (select 1) select * from book')).toMatch('no table');
  expect(await refused('select 1')).toBeUndefined();
  expect(cache.stats().Book).toMatchObject({ snapshots: 1, lastError: undefined });
});

test('locks, writes and what else is not understood are sent each time', async () => {
  const { refused, ours, sql } = await library();
  for (const text of lines(String.raw`
    select * from book for update
    select * from (select * from book for key share) b
    select * from book tablesample bernoulli (50)
    select ctid from book
    select b."xmax" from book b
    select id from book; select id from shelf
    with gone as (delete from loan returning id) select * from book
    with b as (select id from book) update loan set book_id = 1 returning id
    select (b).id from book b
    select * from book, json_to_record('{}') as r(at timestamptz)
    select E'n\157w'::timestamptz from book
    select U&'n\006fw'::timestamptz from book
    select ${'('.repeat(200)} id ${')'.repeat(200)} from book
    select id from book where id not in (${'100000, '.repeat(20_000)} 0)
  `)) {
    expect(await refused(text), text.slice(0, 80)).toMatch(/^hand-written: 'handWritten' keeps no select with/);
  }
  expect(await refused(`select 'no'\n'w'::timestamptz from book`)).toMatch('several parts');
  for (const _ of [1, 2]) {
    await ours('select * into copied from book');
    await sql('drop table copied');
  }
});

test('the clock, the session and chance are sent each time', async () => {
  const seed = `create sequence ticket; create domain moment as timestamptz; create extension pg_trgm;
    alter table tag add opens time, add closes timetz; update shelf set name = 'now'`;
  const { refused } = await library({ seed });
  const values = lines(String.raw`
    now()
    pg_catalog."now"()
    current_date
    localtimestamp(2)
    clock_timestamp()
    age(timestamp '2020-01-01')
    'now'::timestamptz
    date 'Today'
    timestamptz '12:00 tomorrow'
    $x$yesterday$x$::date
    '{n\ow}'::date[]
    E'\ttoday'::date
    ('no' || 'w')::timestamptz
    name::timestamptz
    s.name::text::date
    cast(name as date)
    date(name)
    name::moment
    (select since::date from (select name as since) x, book b2 (a, b, c, d) limit 1)
    (select since::date from (select name since) x)
    '12:00'::timetz
    time with time zone '12:00'
    (select max(opens at time zone 'Europe/Oslo') from tag)
    (select count(*) from tag where closes > '12:00')
    current_user
    user
    (select * from current_schema)
    current_setting('app.tenant', true)
    'book'::regclass
    regclass 'book'
    regclass E'book'
    nextval('ticket')
    random()
    (select * from random())
    (select g.pg_sleep::text from generate_series(0, 0) g)
    gen_random_uuid()
    txid_current()
    pg_advisory_xact_lock(1)::text
    pg_relation_size('book')
    name % 'no'
  `);
  for (const value of values) expect(await refused(`select ${value} from shelf s`), value).toMatch(/^volatile: /);
  expect(await refused(['select id from book where since < ?', ['now']])).toMatch("uses 'now'");
});

test("the application's functions are kept only if they are immutable, and their bodies agree", async () => {
  const seed = `
    create function twice(n int) returns int immutable return n * 2;
    create function thrice(n int) returns int immutable language plpgsql as 'begin return twice(n) + n; end';
    create function steady(n int) returns int stable return n;
    create function dice(n int, m int) returns int volatile return n + (random() * 100)::int;
    create function liar(n int) returns int immutable language sql as 'select dice(n, n)';
    create function loans() returns bigint immutable language sql as 'select count(*) from loan';
    create function stamp(at timestamptz default now()) returns text immutable return at::text;
    create function lower(n int) returns float8 volatile return random();
    create function luck(b book) returns float8 volatile return random();
    create function pages(n int) returns float8 volatile return random();
    create aggregate gamble(int) (sfunc = dice, stype = int, initcond = 0);
    create aggregate product(int) (sfunc = int4mul, stype = int, initcond = 1);
    create operator +? (leftarg = int, rightarg = int, function = dice);
    create operator <+> (leftarg = int, rightarg = int, function = dice);`;
  const { kept, refused, fork } = await library({ seed });
  for (const value of ['twice(id)', 'public.thrice(id)', 'product(id)', 'b.pages', 'id + 1']) {
    await kept(`select ${value} from book b`);
  }
  const impure = [
    'steady(id)',
    'dice(id, 1)',
    'liar(id)',
    'loans()',
    'stamp()',
    'lower(id)',
    'b.luck as luck',
    'gamble(id)',
    'id<+>-1',
  ];
  for (const value of impure) expect(await refused(`select ${value} from book b`), value).toMatch(/^volatile: /);

  await fork().execute('create cast (book as float8) with function luck(book)');
  expect(await refused('select b::float8 from book b')).toMatch('luck()');
  await kept('select id from book');
});

test('a function that is redefined is judged and called again', async () => {
  const define = (body) => `create or replace function f(n int) returns int ${body}`;
  const { kept, same, refused, fork, sql, clock } = await library({ seed: define('immutable return n') });
  const read = 'select f(id) from tag';
  await kept(read);
  await fork().execute(define('immutable return n + 1'));
  await kept(read);
  await sql(define('volatile return n + 2'));
  clock.advance(TTL);
  await same(read);
  expect(await refused(read)).toMatch('f()');
});

test('a table in public is not taken for the one that hides it on the search path', async () => {
  const { ours, sent, refused, sql, clock } = await library({
    before: `create schema front; do $$ begin
      execute format('alter database %I set search_path = front, public', current_database()); end $$`,
  });
  await sql('create table public.tag (id int)');
  clock.advance(TTL);
  expect(await ours('select * from tag')).toHaveLength(2);
  expect(await sent(() => ours('select * from tag'))).toEqual([]);
  expect(await refused('select * from public.tag')).toMatch('search path');
});
