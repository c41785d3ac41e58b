// The built-in functions that are known without asking the database. Only PostgreSQL's catalog lists the others.
import { wordSet } from './lexer.ts';

/** Keywords and type names that a parenthesis can follow without making a function call. */
export const NOT_CALLS = wordSet(`
  all and any array as asc between by case cast conflict cube default desc distinct else end escape except exists
  filter group grouping having ilike in include index intersect is key like limit materialized not of offset on or
  order over partition recursive return returning rollup row rows select sets similar some then to union value values
  when where window within zone against interval div mod xor regexp rlike glob match if elsif elseif while until perform
  query next first varying precision character varchar nchar decimal dec float double int integer bigint tinyint binary
  datetime signed unsigned columns assert`);

/** Keywords that give the time or a part of the session, with no parenthesis. */
export const VOLATILE_KEYWORDS = wordSet(`
  current_date current_time current_timestamp localtime localtimestamp utc_date utc_time utc_timestamp
  current_user session_user system_user current_role current_schema current_catalog`);

/** Functions that give the same result for the same arguments, whoever calls them and whenever. */
const DETERMINISTIC = wordSet(`
  coalesce nullif greatest least ifnull isnull iif nvl convert extract overlay position substring substr trim ltrim
  rtrim btrim normalize lower upper lcase ucase length char_length character_length octet_length bit_length concat
  concat_ws format printf replace reverse repeat left right mid lpad rpad instr locate field find_in_set elt ascii char
  chr hex unhex md5 sha1 sha2 crc32 quote quote_literal quote_nullable quote_ident substring_index strcmp space soundex
  aes_decrypt uncompress astext asbinary conv
  to_base64 from_base64 bin_to_uuid uuid_to_bin inet_aton inet_ntoa inet6_aton inet6_ntoa abs ceil ceiling floor round
  truncate trunc sign sqrt pow power exp ln log log2 log10 pi sin cos tan asin acos atan atan2 radians degrees
  count sum avg min max total stddev variance bit_and bit_or group_concat string_agg array_agg array_to_string
  row_number rank dense_rank lag lead first_value last_value ntile generate_series unnest textanycat anytextcat
  date time timestamp timestamptz timetz year month day hour minute second quarter week weekday dayofweek dayofmonth
  dayofyear monthname dayname last_day datediff timediff timestampdiff timestampadd date_add date_sub adddate subdate
  date_format time_format str_to_date from_unixtime convert_tz julianday strftime unixepoch date_part date_trunc
  timezone overlaps make_timestamptz to_char to_date to_number to_timestamp numeric money text typeof
  to_json to_jsonb row_to_json array_to_json to_tsvector to_tsquery plainto_tsquery phraseto_tsquery
  websearch_to_tsquery convert_from convert_to enum_range enum_first enum_last xmlelement xmlforest xmlconcat point`);
const DETERMINISTIC_FAMILIES = /^(?:jsonb?|st|regexp)_/;

/** Functions that write no table, but depend on the clock, the session or chance. */
const VOLATILE_READ_ONLY = wordSet(`
  now sysdate curdate curtime current_date current_time current_timestamp localtime localtimestamp utc_date utc_time
  utc_timestamp unix_timestamp clock_timestamp statement_timestamp transaction_timestamp age rand random uuid
  uuid_short gen_random_uuid nextval currval lastval setval last_insert_id last_insert_rowid row_count found_rows
  changes user current_user session_user system_user current_role current_schema current_setting database schema
  version connection_id sleep pg_sleep pg_notify pg_backend_pid get_lock release_lock release_all_locks is_free_lock
  is_used_lock raise`);

/** PostgreSQL's built-in functions that run SQL which is passed to them as text. */
export const DYNAMIC_SQL_FUNCTIONS = wordSet(
  'query_to_xml query_to_xmlschema query_to_xml_and_xmlschema cursor_to_xml ts_stat ts_rewrite',
);

export const isKnownDeterministic = (name: string) => DETERMINISTIC.has(name);

/**
 * An application's function may have such a prefix too, so this counts only once the catalog shows no such function.
 */
export const hasDeterministicPrefix = (name: string) => DETERMINISTIC_FAMILIES.test(name);

export const isKnownBuiltin = (name: string) =>
  DETERMINISTIC.has(name) || VOLATILE_READ_ONLY.has(name) || /^pg_(?:try_)?advisory_/.test(name);
