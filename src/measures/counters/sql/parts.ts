// Each `up` is written without knowing of the others, yet all definitions in a schema share one set of functions.
// So a definition is stored as named parts of SQL, and `up` and `down` put the functions together from all of them.
import type { TableName } from '../../../base/sql-types.ts';
import { quoteLiteral, regclassName } from '../../../database/postgres/quoting.ts';
import { SHARED_PREFIX } from '../../../database/reserved-names.ts';
import type { DefinitionNames } from './names.ts';
import { type CounterPlan, triggerTables } from './plan.ts';
import { commaList, isOnSearchPath, joinLines, renderTemplate, tagOf, usePart } from './text.ts';

/** Short parts share a line up to this width. */
const LINE_WIDTH = 130;

/** A brace or a dollar sign of the text's own is followed by an empty use, so that nothing takes it for a mark. */
const toStoredTemplate = (text: string) =>
  renderTemplate(
    text,
    'installed',
    (name) => `{${name}}`,
    (piece) => piece.replace(/\{|\$(?=\$|$)/g, '$&{}'),
  );

export const regclassOf = (table: TableName) => `${quoteLiteral(regclassName(table))}::regclass`;

export class DefinitionParts {
  readonly plan: CounterPlan;
  readonly names: DefinitionNames;
  /** By key: a name, then a colon and a member if several parts have that name. */
  readonly texts = new Map<string, string>();
  /** The columns whose types `up` must look up, as rows of SQL. */
  readonly typedColumns = new Set<string>();

  constructor(plan: CounterPlan, names: DefinitionNames) {
    this.plan = plan;
    this.names = names;
  }

  /** Definitions that give the same key share one part, and the last `up` has the say. */
  set(key: string, text: string): void {
    this.texts.set(key, text);
  }

  /** A part that stands beside those of other definitions. */
  add(name: string, text: string, member = ''): void {
    this.set(`${name}:${this.names.id}${member}`, text);
  }

  /** The first line has the function's parameters and traits, and the rest is its body. */
  sharedFunction(role: string, text: string): void {
    this.set(`function:${role}`, text);
  }

  /** A function that only this `up` makes. */
  ownFunction(name: string, text: string): void {
    this.set(`own:${name}`, text);
  }

  /** A block that only this `up` runs, after the functions are made and in the order of `place`. */
  installStep(place: string, block: string): void {
    this.set(`step:${place}`, block);
  }

  /** The type that holds a column's values, the same with its collation, and its `=`. */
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

/** A `jsonb` object. */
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
 * The parts that only the server knows, or that a driver would misread. Each row has some keys and their texts.
 * Integers are wide, so that a key can grow without another `up`.
 */
export function serverParts({ plan, texts, typedColumns: typed }: DefinitionParts): string {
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
    typed.size > 0 && [
      `  union all select array['type ' || tag, 'collated ' || tag, 'equals ' || tag], array[n,`,
      `    concat(n, ' collate ' || nullif(nullif(attcollation, 0), 100)::regcollation), coalesce(oprnamespace::regnamespace, 'pg_catalog')::text]`,
      `    from (values ${commaList([...typed])}) v(tag, r, c) join pg_attribute on (attrelid, attname) = (r, c::name)`,
      `    join pg_type d on d.oid = atttypid, coalesce(nullif(d.typbasetype, 0), d.oid) base`,
      `    join pg_type t on t.oid = case when base in (21, 23) then 20 else base end`,
      `    left join pg_operator on (oprname, oprleft, oprright) = ('=', t.oid, t.oid), format('%s.%I', t.typnamespace::regnamespace, t.typname) n`,
    ],
    ') f(keys, texts), unnest(keys, texts) u(key, text))',
  );
}

/** Puts the parts of a `jsonb` variable into the variable `code`. */
export const expandParts = (from: string) =>
  `loop part := substring(code from '[{]([[:alnum:]_ ]+,*)[}]'); exit when part is null;
    code := replace(code, '{' || part || '}', concat((select string_agg(value, case when part like '%,' then ', ' else ' ' end
      order by key collate "C") from jsonb_each_text(${from}) where split_part(key, ':', 1) = rtrim(part, ','))));
  end loop; code := replace(code, '{}', '');`;

/** Whoever may call a trigger's function can put it on any table, so default privileges must not apply. */
const DEFAULT_GRANTEES = `concat_ws(', ', 'public', (select string_agg(grantee::regrole::text, ', ') from pg_default_acl, aclexplode(defaclacl)
      where defaclobjtype = 'f' and grantee <> 0 and grantee::regrole::text <> quote_ident(current_user)))`;

/** Makes each function of `parts`, then runs each setup, which is stored, and each step, which is not. */
export const LINK_PARTS = `for id, code in select * from jsonb_each_text(parts) where key ~ '^(function|own|setup|step):' order by key collate "C" loop
  parts['self'] := to_jsonb(substring(id from ':[a-z]+_(.*)')); ${expandParts('parts')}
  part := home || '.' || replace(replace(id, 'function:', '${SHARED_PREFIX}'), 'own:', '');
  execute case when id ~ '^(setup|step)' then format('do %L', code) else format('create or replace function %s%s language plpgsql as %L; ' ||
    case when id ~ '^own.*(ready|total)|:vouch' then 'grant execute on function %1$s to public' else 'revoke all on function %1$s from %4$s' end,
    part, split_part(code, chr(10), 1), substr(code, strpos(code, chr(10))), ${DEFAULT_GRANTEES}) end;
end loop;`;
