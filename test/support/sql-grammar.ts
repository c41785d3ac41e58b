// Random SQL for tables with the columns `id` and `n`. A form is a list of words, of which these are filled in:
// T and U, tables; K, a small key; N, a new number; S, a string that looks like SQL.

export const TABLES = ['plain', 'Mixed Case', 'update', 'merge'];

const COMMON = [
  'insert into T ( id , n ) values ( N , length ( S ) )',
  'insert into T ( id , n ) select N , count ( * ) from U',
  'update T set n = N where id = K',
  'update T set n = N + length ( S ) where id in ( select id from U )',
  'update T set n = ( select count ( * ) + N from side s where s . id > K )',
  'delete from T where id > N - 9 and S <> S',
  'select S , replace ( S , S , S ) from T t join U u on t . id = u . id',
  'select case when id = K then S else S end from T',
  'insert into side ( id ) values ( K )',
  'update owner set id = id where id = K',
  'begin',
  'commit',
  'commit',
  'rollback',
  'savepoint a',
  'rollback to savepoint a',
  'release savepoint a',
];
const OWN = {
  postgres: [
    'update only T as t set ( n ) = row ( N ) from U u where t . id = u . id',
    'update only ( T ) set n = N',
    'insert into T as t ( id , n ) values ( K , N ) on conflict ( id ) do update set n = N returning *',
    'with a as materialized ( update T set n = N returning id ) , b ( x ) as ( select S ) select * from a , b , U',
    'with recursive a as ( select K as id ) update T t set n = N from a where a . id = t . id',
    'delete from T t using U u , ( values ( K ) ) v ( id ) where t . id = v . id + u . id',
    'merge into T t using U u on t . id = u . id when matched and t . id > K then update set n = N when not matched then insert values ( u . id , N )',
    'merge into T t using ( select K as id ) u on t . id = u . id when matched then delete',
    'select * from T for no key update',
    '( select bump ( ) ) union all ( select K )',
    'select * from T t , lateral bump ( ) b limit 1',
    'select ( array [ bump ( ) ] ) [ 1 ] :: int is distinct from K',
    'explain ( analyze , costs off ) update T set n = N',
    'truncate table only T restart identity ; insert into T values ( 1 , N ) , ( 2 , N )',
    'create or replace function one ( ) returns int begin atomic select case when true then 1 end ; end',
    'end',
    'abort',
    'commit and chain',
    'set local app . x = S',
  ],
  mariadb: [
    'replace T ( id , n ) values ( K , N )',
    'replace low_priority into T set id = K , n = N',
    'insert ignore T set id = K , n = N on duplicate key update n = N',
    'update low_priority ignore T t join U u using ( id ) set u . n = N',
    'update side s , ( T t , U u ) set t . n = N',
    'update owner o straight_join T t on t . id = o . id set n = N',
    'delete quick t from U u left join T t on t . id = u . id + 2',
    'delete from t using T as t , owner where t . id > 2',
    'select insert ( S , 1 , 1 , S ) , bump ( )',
    'set statement max_statement_time = 9 for update T set n = N',
    'set @x = S , @y := bump ( )',
    'do bump ( )',
    'analyze update T set n = N',
    'truncate T ; insert into T values ( 1 , N ) , ( 2 , N )',
    'create or replace procedure one ( ) begin if 1 then select S ; end if ; end',
    'start transaction',
    'commit work and chain',
  ],
  sqlite: [
    'replace into T ( id , n ) values ( K , N )',
    'insert or replace into T values ( K , N )',
    'insert or rollback into T values ( K , N )',
    'update or ignore T as t set n = N from U u where t . id = u . id',
    'insert into T values ( K , N ) on conflict do update set n = N returning *',
    'with a ( x ) as ( select S ) update T set n = N',
    'with a as ( select K ) delete from T where id > 2',
    'create trigger if not exists one after delete on side begin select case when 1 then S end ; end',
    'begin immediate transaction',
    'end transaction',
  ],
};

const BAIT = ['; commit', ' -- ', '/*', '*/', '; delete from plain', "'", '"', '`', '$$', '\\', ')', '(', '#', '\n'];

export function sqlWriter(database, { pick, chance, below }) {
  const [postgres, mysql] = [database === 'postgres', database === 'mariadb'];
  let counter = 100;
  const bait = () => Array.from({ length: below(4) }, () => pick(BAIT)).join('');
  const doubled = (text, quote) => quote + text.replaceAll(quote, quote + quote) + quote;
  const slashed = (text, quote) => quote + text.replace(/['"\\]/g, '\\$&') + quote;
  const strings = {
    postgres: [(text) => doubled(text, "'"), (text) => `E${slashed(text, "'")}`, (text) => `$q$${text}$q$`],
    mariadb: [(text) => slashed(text, "'"), (text) => slashed(text, '"'), (text) => `_utf8mb4${slashed(text, "'")}`],
    sqlite: [(text) => doubled(text, "'")],
  }[database];
  const quotes = { postgres: ['""'], mariadb: ['``'], sqlite: ['""', '``', '[]'] }[database];
  const anyCase = (word) => (chance(0.3) ? word.toUpperCase() : word);
  const table = (name) => {
    const [open, close] = pick(quotes);
    const bare = name === 'plain' || name === 'merge' || (postgres && name === 'update');
    const spelled = bare && chance(0.6) ? (mysql ? name : anyCase(name)) : open + name + close;
    return !mysql && chance(0.2) ? `${postgres ? 'public' : 'main'}${gap(true)}.${gap(true)}${spelled}` : spelled;
  };
  const gap = (optional) => {
    if (!chance(0.12)) return optional && chance(0.7) ? '' : pick([' ', ' ', '\n', '\t ']);
    const text = bait().replace(/[*/\n]/g, '');
    const special = postgres ? `/* /* ${text} */ */` : mysql ? ` #${text}\n` : '/**/';
    return pick([`/* ${text} */`, ` -- ${text}\n`, special]);
  };
  const isMark = (word) => /^[(),;.=]$/.test(word);

  const statement = () => {
    const [first, second] = [pick(TABLES), pick(TABLES)];
    const fill = { T: () => table(first), U: () => table(second), K: () => `${1 + below(3)}`, N: () => `${counter++}` };
    const form = pick(chance(0.5) ? COMMON : OWN[database]).split(' ');
    // Aliases and routines keep their case, as MariaDB minds it in some.
    const words = form.map((word) => fill[word]?.() ?? (word === 'S' ? pick(strings)(bait()) : word));
    // Most of these are refused. Those that are not are shapes that nobody thought of.
    if (form[0] !== 'set' && chance(0.1))
      words.splice(1 + below(words.length), 1, ...(chance(0.5) ? [] : [pick(words)]));
    const spell = (word, i) => (/^(?:owner|side|[a-z])$/.test(word) || form[i] !== word ? word : anyCase(word));
    const tight = (i) =>
      (mysql && words[i + 1] === '(' && /^(?:count|length)$/.test(words[i])) ||
      words[i + 1] === '.' ||
      words[i] === '.';
    const text = words
      .map((word, i) => spell(word, i) + (tight(i) ? '' : gap(isMark(word) || isMark(words[i + 1]))))
      .join('');
    return mysql && chance(0.05) && !/\*\/|[#;]|-- /.test(text) ? `/*!50000 ${text} */` : text;
  };
  return () => Array.from({ length: database === 'sqlite' ? 1 : pick([1, 1, 1, 2, 3]) }, statement).join(';');
}
