// Each `up` is written without knowing the other definitions, yet all definitions in a schema share one set of triggers
// and functions. So a definition is stored in the database as named pieces of SQL, called parts, which can refer to
// each other. `up` and `down` link the functions anew from the parts of all definitions. docs/formats.md has the
// format.
import type { TableName } from '../../../base/sql-types.ts';
import { quoteLiteral, regclassName } from '../../../database/postgres/quoting.ts';
import { SHARED_PREFIX } from '../../../database/reserved-names.ts';
import type { DefinitionNames } from './names.ts';
import { type CounterPlan, triggerTables } from './plan.ts';
import { commaList, isOnSearchPath, joinLines, renderTemplate, tagOf, usePart } from './text.ts';

/** In the text of `up`, short parts share a line up to this width. */
const LINE_WIDTH = 130;

/**
 * Writes a template in its stored form, in which `{name}` refers to a part. The text's own `{` and `$` are followed by
 * the empty reference `{}` where they could be taken for a reference or for the end of a `$$` quote.
 */
const toStoredTemplate = (text: string) =>
  renderTemplate(
    text,
    'installed',
    (name) => `{${name}}`,
    (piece) => piece.replace(/\{|\$(?=\$|$)/g, '$&{}'),
  );

export const regclassOf = (table: TableName) => `${quoteLiteral(regclassName(table))}::regclass`;

/** Collects the parts of one definition. The `add...` functions in this folder each contribute their feature's. */
export class DefinitionParts {
  readonly plan: CounterPlan;
  readonly names: DefinitionNames;
  /** Each part's template by its key. A key is a name, or `name:member` if several parts have that name. */
  readonly texts = new Map<string, string>();
  /** The columns whose types `up` must look up in the catalog, each as a row of a `values` list. */
  readonly typedColumns = new Set<string>();

  constructor(plan: CounterPlan, names: DefinitionNames) {
    this.plan = plan;
    this.names = names;
  }

  /** Sets a part. Definitions that use the same key share one part, and the text of the last `up` wins. */
  set(key: string, text: string): void {
    this.texts.set(key, text);
  }

  /** Adds a part under a key of this definition's own, so that `{name}` expands to the parts of all definitions. */
  add(name: string, text: string, member = ''): void {
    this.set(`${name}:${this.names.id}${member}`, text);
  }

  /** Adds a function that the schema's definitions share. The first line of `text` is its header, the rest its body. */
  sharedFunction(role: string, text: string): void {
    this.set(`function:${role}`, text);
  }

  /**
   * Adds a function, under its full name, that this `up` creates. It is not stored, so no later `up` makes it again.
   */
  ownFunction(name: string, text: string): void {
    this.set(`own:${name}`, text);
  }

  /**
   * Adds a block that this `up` runs once, after it has made the functions. Blocks run in the sort order of `place`.
   */
  installStep(place: string, block: string): void {
    this.set(`step:${place}`, block);
  }

  /** References to a column's type, to that type with its collation, and to its `=` operator. `up` looks them up. */
  typeOf(table: TableName, column: string): { type: string; collated: string; equals: string } {
    const id = `${this.names.tableTag(table)} ${tagOf(column)}`;
    this.typedColumns.add(`('${id}', ${regclassOf(table)}, ${quoteLiteral(column)})`);
    return {
      type: usePart(`type ${id}`),
      collated: usePart(`collated ${id}`),
      equals: `operator(${usePart(`equals ${id}`)}.=)`,
    };
  }
}

/** Writes parts as an SQL expression that gives a `jsonb` object. */
export function partsAsJsonb(texts: Iterable<[key: string, text: string]>): string {
  const rows = ['jsonb_object(array['];
  for (const [key, text] of texts) {
    const [first, ...rest] = `'${key}', $$${toStoredTemplate(text)}$$,`.split('\n');
    const fits = rest.length === 0 && rows.at(-1)?.[0] === `'` && `${rows.at(-1)}${first}`.length < LINE_WIDTH;
    rows.push(fits ? `${rows.pop()} ${first}` : first, ...rest);
  }
  return `${rows.join('\n').replace(/,$/, '')}]::text[])`;
}

/**
 * A subquery that `up` runs to get, as `jsonb`, the parts that only the server knows:
 * - `home` and `scope`, the definition's schema and a hash of it, and `path`, the search path that `up` runs under;
 * - `char N`, the characters that `escapeUserSql` took out;
 * - `in` and `name`, for each table that the search path finds;
 * - the types that `typeOf` asked for. Integers become `bigint`, so that a key can be widened without another `up`.
 */
export function serverParts({ plan, texts, typedColumns }: DefinitionParts): string {
  const onPath = triggerTables(plan)
    .filter(isOnSearchPath)
    .map((table) => `('${tagOf(table.name)}', ${regclassOf(table)})`);
  const chars = [10, 13, 63].filter((code) =>
    [...texts.values()].some((text) => text.includes(usePart(`char ${code}`))),
  );
  return joinLines(
    `(select jsonb_object_agg(key, replace(text, '{', '{{}')) from (`,
    `  select array['home', 'quoted home', 'scope', 'path:' || md5(p), 'path before:' || md5(p)],`,
    `    array[home::text, quote_literal(home), left(md5(home::text), 8), p, quote_literal(p || ',') || ' operator(pg_catalog.||)']`,
    `    from array_to_string(array(select quote_ident(unnest('pg_catalog'::name || current_schemas(false)))), ',') p`,
    chars.map((code) => `  union all select array['char ${code}'], array[chr(${code})]`),
    onPath.length > 0 && [
      `  union all select array['in ' || tag, 'name ' || tag], array[schema || '.', quote_literal(identity)]`,
      `    from (values ${commaList(onPath)}) v(tag, r), pg_identify_object('pg_class'::regclass, r, 0)`,
    ],
    typedColumns.size > 0 && [
      `  union all select array['type ' || tag, 'collated ' || tag, 'equals ' || tag], array[n,`,
      `    concat(n, ' collate ' || nullif(nullif(attcollation, 0), 100)::regcollation), coalesce(oprnamespace::regnamespace, 'pg_catalog')::text]`,
      `    from (values ${commaList([...typedColumns])}) v(tag, r, c) join pg_attribute on (attrelid, attname) = (r, c::name)`,
      `    join pg_type d on d.oid = atttypid, coalesce(nullif(d.typbasetype, 0), d.oid) base`,
      `    join pg_type t on t.oid = case when base in (21, 23) then 20 else base end`,
      `    left join pg_operator on (oprname, oprleft, oprright) = ('=', t.oid, t.oid), format('%s.%I', t.typnamespace::regnamespace, t.typname) n`,
    ],
    ') f(keys, texts), unnest(keys, texts) u(key, text))',
  );
}

/** PL/pgSQL that replaces each reference in the variable `code` with the parts in the `jsonb` variable `from`. */
export const expandParts = (from: string) =>
  `loop part := substring(code from '[{]([[:alnum:]_ ]+,*)[}]'); exit when part is null;
    code := replace(code, '{' || part || '}', concat((select string_agg(value, case when part like '%,' then ', ' else ' ' end
      order by key collate "C") from jsonb_each_text(${from}) where split_part(key, ':', 1) = rtrim(part, ','))));
  end loop; code := replace(code, '{}', '');`;

/**
 * The roles that get `execute` on a new function by default. `up` revokes it from them, because a role that may call a
 * trigger function can attach it to any table.
 */
const DEFAULT_GRANTEES = `concat_ws(', ', 'public', (select string_agg(grantee::regrole::text, ', ') from pg_default_acl, aclexplode(defaclacl)
      where defaclobjtype = 'f' and grantee <> 0 and grantee::regrole::text <> quote_ident(current_user)))`;

/**
 * The last step of `up` and `down`. It creates each function in `parts`, then runs each `setup:` block, which is stored
 * with its definition, and each `step:` block, which is not. While a part is expanded, `{self}` is the table tag in its
 * key. Everyone may call `ready`, `total` and `vouch`.
 */
export const LINK_PARTS = `for id, code in select * from jsonb_each_text(parts) where key ~ '^(function|own|setup|step):' order by key collate "C" loop
  parts['self'] := to_jsonb(substring(id from ':[a-z]+_(.*)')); ${expandParts('parts')}
  part := home || '.' || replace(replace(id, 'function:', '${SHARED_PREFIX}'), 'own:', '');
  execute case when id ~ '^(setup|step)' then format('do %L', code) else format('create or replace function %s%s language plpgsql as %L; ' ||
    case when id ~ '^own.*(ready|total)|:vouch' then 'grant execute on function %1$s to public' else 'revoke all on function %1$s from %4$s' end,
    part, split_part(code, chr(10), 1), substr(code, strpos(code, chr(10))), ${DEFAULT_GRANTEES}) end;
end loop;`;
