import { familyPrefixOf } from '../sql/names.ts';
import { type Installation, triggerTables } from '../sql/plan.ts';
import { usageOfTable } from '../sql/views.ts';

const NAME = '"((?:[^"]|"")+)"';
const ON_TABLE = new RegExp(`^(alter|drop) table (?:if exists )?(?:"[^"]+"\\.)?${NAME}(.*)`, 'gm');
const ON_SCHEMA = new RegExp(`^drop schema (?:if exists )?${NAME}`, 'gm');
const DROPS_OR_RETYPES = new RegExp(`drop column (?:if exists )?${NAME}|alter column ${NAME} type`, 'g');
const RENAMES = new RegExp(`rename column ${NAME}`, 'g');

const namesIn = (text: string, pattern: RegExp) =>
  [...text.matchAll(pattern)].map(([, installation, other]) => (installation ?? other).replaceAll('""', '"'));

/**
 * Tells what MikroORM's own migration statements do to the tables and columns that counters read. MikroORM does not
 * expose its schema diff, so this reads the SQL.
 */
export class SchemaAlterations {
  readonly droppedSchemas: readonly string[];
  readonly #tables: readonly { name: string; isGone: boolean; clauses: string }[];

  constructor(statements: string) {
    this.droppedSchemas = namesIn(statements, ON_SCHEMA);
    this.#tables = [...statements.matchAll(ON_TABLE)].map(([, verb, name, clauses]) => ({
      name: name.replaceAll('""', '"'),
      isGone: verb === 'drop' || /^ (rename to|set schema)/.test(clauses),
      clauses,
    }));
  }

  /** Whether the statements drop, rename or move the table of the definition's owner. */
  dropsOwnerOf({ prefix }: Installation): boolean {
    return this.#tables.some(({ name, isGone }) => isGone && prefix.startsWith(familyPrefixOf(name)));
  }

  /** Whether the statements drop or retype a column that the definition reads, or take away one of its tables. */
  breaks(installation: Installation): boolean {
    return this.#affects(installation, DROPS_OR_RETYPES);
  }

  /** Whether the statements rename a column that the definition reads, or take away one of its tables. */
  renamesColumnOf(installation: Installation): boolean {
    return this.#affects(installation, RENAMES);
  }

  #affects({ plan }: Installation, pattern: RegExp): boolean {
    return (
      !!plan &&
      triggerTables(plan).some((table) => {
        const { columns, expressions } = usageOfTable(plan, table);
        // Raw SQL may name a column without quotes.
        const isRead = (column: string) =>
          columns.includes(column) ||
          expressions.some((text) => text.includes(`"${column}"`) || text.toLowerCase().split(/\W/).includes(column));
        const own = this.#tables.filter(({ name }) => name === table.name);
        return own.some(({ isGone, clauses }) => isGone || namesIn(clauses, pattern).some(isRead));
      })
    );
  }
}
