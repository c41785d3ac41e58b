// Decides whether rows may be cached at all: they must be the same whoever reads them, and whenever.
import { ADD_DEPENDENCY_REMEDY, Bypass, volatileBypass } from '../base/bypass.ts';
import type { Query, TableName } from '../base/sql-types.ts';
import { comparableName } from '../base/sql-types.ts';
import { catalogUnreadableError } from './catalog/catalog-cache.ts';
import type { CatalogFacts } from './catalog/catalog-facts.ts';
import { type ReadDependencies, readDependenciesOf, viewDependenciesOf } from './catalog/read-dependencies.ts';
import type { TableDescription } from './dialects/dialect.ts';
import { classifyFailure } from './dialects/failures.ts';
import type { PrimaryDatabase } from './primary-database.ts';
import { callsRoutine, type UserExpression } from './sql/user-expression.ts';

const needsCatalog = (expression: UserExpression) => expression.access.reads.size > 0 || callsRoutine(expression);

/** Whether the rows depend on views or functions, whose definitions can change while the tables stay the same. */
export function dependsOnCatalog({ views }: TableDescription, expressions: readonly UserExpression[]): boolean {
  return views.length > 0 || expressions.some(needsCatalog);
}

const NO_CATALOG = new Bypass('unavailable', "the database's catalog could not be read", {
  remedy: 'Let this role read it',
});

const rowSecurityBypass = (name: string, why = '') =>
  new Bypass('row-level-security', `the rows of '${name}' depend on who reads them${why}`, {
    remedy: 'Do not cache it, or use a filter for each tenant',
  });

/** Returns a bypass if rows that are read from these tables, with these expressions, must not be shared by callers. */
export async function whyNotShareable(
  database: PrimaryDatabase,
  query: Query,
  description: TableDescription,
  tables: readonly TableName[],
  expressions: readonly UserExpression[],
): Promise<Bypass | undefined> {
  const { catalog, dialect } = database;
  database.pool.learn(description);
  for (const { schema } of tables) if (schema) catalog.includeSchema(schema);
  if (description.restricted) return rowSecurityBypass(description.restricted);
  if (description.secured && database.client.replicaHasOwnLogin()) {
    return rowSecurityBypass(description.secured, ', and a replica may be read as another role');
  }
  // The catalog is read even if these rows do not need it, so that later writes can be analysed without a query.
  const needed = dependsOnCatalog(description, expressions);
  const facts = await (needed ? catalog.refresh(query) : catalog.getOrLoad(query)).catch((error) => {
    if (classifyFailure(dialect.syntax, error) !== 'refused' || error instanceof Bypass) throw error;
    database.report(catalogUnreadableError(error));
  });
  if (!facts) return needed ? NO_CATALOG : undefined;

  return bypassForViews(description.views, facts) ?? bypassForExpressions(expressions, tables, facts);
}

/**
 * Names something that can make the result vary by caller or time. If a function reads tables, any row-level security
 * counts: the function may run as another role, and a `TableDescription` covers only direct reads.
 */
function volatileCauseIn(
  { volatileCause, tables, throughFunctions }: ReadDependencies,
  { relations }: CatalogFacts,
): string | undefined {
  const secured = throughFunctions.size > 0 && [...tables].find((table) => relations.get(table)?.restricted);
  return volatileCause ?? (secured ? `the table '${secured}'` : undefined);
}

function bypassForViews(views: readonly string[], facts: CatalogFacts): Bypass | undefined {
  for (const view of views) {
    const volatileCause = volatileCauseIn(viewDependenciesOf(view, facts), facts);
    if (volatileCause) return rowSecurityBypass(view, `, or when: it uses ${volatileCause}`);
  }
  return undefined;
}

function bypassForExpressions(
  expressions: readonly UserExpression[],
  tables: readonly TableName[],
  facts: CatalogFacts,
): Bypass | undefined {
  const versioned = new Set(tables.map(({ name }) => comparableName(name)));
  for (const { label, access } of expressions) {
    const dependencies = readDependenciesOf(access, facts);
    const volatileCause = volatileCauseIn(dependencies, facts);
    if (volatileCause) return volatileBypass(`${label} uses ${volatileCause}, and so`);
    const hidden = [...dependencies.throughFunctions].find((table) => !versioned.has(table));
    if (hidden)
      return new Bypass('volatile', `a function in ${label} reads '${hidden}'`, { remedy: ADD_DEPENDENCY_REMEDY });
  }
  return undefined;
}
