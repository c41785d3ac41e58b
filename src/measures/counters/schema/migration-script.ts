// Works out which `up` and `down` statements must run before and after MikroORM's own, to get from one set of
// definitions to another.
import { definitionIdentityOf, downSql, lockAheadSql, type MigrationOptions, upSql } from '../sql/migration.ts';
import { FAMILY_LENGTH } from '../sql/names.ts';
import { type CounterPlan, type CounterSlot, type Installation, narrowPlan } from '../sql/plan.ts';
import { SchemaAlterations } from './alterations.ts';
import { joinScript } from './script-format.ts';

export const asInstallation = (plan: CounterPlan): Installation => ({
  ...definitionIdentityOf(plan),
  aliases: [plan.schema ?? ''],
  plan,
  sound: true,
});

const sharesSchema = (old: Installation, next: Installation) =>
  old.aliases.some((alias) => next.aliases.includes(alias));
const sharesName = (old: Installation, next: Installation) => old.names.some((name) => next.names.includes(name));

/**
 * Whether the `up` of `next` replaces `old`, by the rule of `FIND_REPLACED`. Version 1 may list columns as its names.
 */
const isReplacedBy = (old: Installation, next: Installation) =>
  sharesSchema(old, next) &&
  old.prefix.startsWith(next.prefix.slice(0, FAMILY_LENGTH)) &&
  (sharesName(old, next) ||
    (!old.plan && !!next.plan?.slots.some(({ column }) => old.names.includes(column as string))));

/** What decides whether a definition has changed. The plan's SQL is left out, as it varies with MikroORM's version. */
const comparisonKeyOf = ({ plan }: Installation) =>
  JSON.stringify([plan?.signature, plan?.owner?.table.name, plan?.chains.map(({ constrained }) => constrained).sort()]);

const isSame = (old: Installation, next: Installation) =>
  sharesSchema(old, next) && comparisonKeyOf(old) === comparisonKeyOf(next);

/**
 * A definition that `sql()` installed has no stored plan, but a `down` needs one to restore it. This supplies the
 * nearest: that of the declared definition which replaces it, cut down to the same counters.
 */
export function withInferredPlan(old: Installation, declared: readonly Installation[]): Installation {
  const plan = old.plan ? undefined : declared.find((one) => isReplacedBy(old, one))?.plan;
  if (!plan) return old;
  const slots = plan.slots.filter(({ name, column }) => old.names.includes(name) || old.names.includes(column ?? name));
  return { ...old, names: [...old.names, ...slots.map(({ name }) => name)], plan: narrowPlan(plan, slots) };
}

/**
 * What to install in place of a definition that the migration breaks, before MikroORM's statements run: its counters
 * that stay and are not affected. That extra `up` is worth it only if it is the final definition, which saves the later
 * `up`, or if the migration is online, where it saves a `fill`. Undefined means that `old` is switched off.
 */
function remainderOf(
  old: Installation,
  to: readonly Installation[],
  alterations: SchemaAlterations,
  online: boolean | undefined,
) {
  if (!old.plan || !old.sound) return undefined;
  const only = (slots: readonly CounterSlot[]) => ({
    ...asInstallation(narrowPlan(old.plan as CounterPlan, slots)),
    aliases: old.aliases,
  });
  const staying = to
    .flatMap((one) => (isReplacedBy(old, one) && one.plan?.slots) || [])
    .map(({ signature }) => signature);
  const rest = only(
    old.plan.slots.filter((slot) => staying.includes(slot.signature) && !alterations.breaks(only([slot]))),
  );
  const successor = alterations.renamesColumnOf(rest) ? undefined : to.find((one) => isSame(rest, one));
  return successor ?? (online && rest.names.length > 0 ? rest : undefined);
}

const plansOf = (all: readonly Installation[]) => all.flatMap(({ plan }) => plan ?? []);

export const installStatements = (all: readonly Installation[], options: MigrationOptions) =>
  plansOf(all).map((plan) => upSql(plan, { ...options, storesPlan: true }));

/**
 * Returns MikroORM's `statements` with the counters' SQL around them. Definitions are removed before, and installed
 * after. PostgreSQL refuses to drop or retype a column that a definition reads, so such a definition is first cut down
 * to its other counters, or switched off.
 */
export function migrationScript(
  statements: string,
  from: readonly Installation[],
  to: readonly Installation[],
  options: MigrationOptions,
) {
  const alterations = new SchemaAlterations(statements);
  const leaving = from.filter((old) => !to.some((one) => isReplacedBy(old, one)) && (old.sound || !options.keep));
  // MikroORM writes a renamed table as a drop and a create. The migration's author may turn those into a rename, and
  // the new `up` must then still find the ledger. So these definitions are removed last.
  const late = leaving.filter(
    (old) => alterations.dropsOwnerOf(old) && to.some((one) => sharesSchema(old, one) && sharesName(old, one)),
  );
  const early = leaving.filter((old) => !late.includes(old));
  const down = (old: Installation) => downSql(old, options);
  const [before, intact]: [string[], Installation[]] = [early.map(down), []];
  for (const old of from.filter((one) => !early.includes(one))) {
    const rest = alterations.breaks(old) ? remainderOf(old, to, alterations, options.online) : old;
    if (rest !== old)
      before.push(...(rest ? installStatements([rest], options) : [downSql(old, { ...options, keep: true })]));
    if (rest?.sound && !alterations.renamesColumnOf(rest)) intact.push(rest);
  }
  const coming = to.filter((one) => one.plan && !(one.sound && intact.some((old) => isSame(old, one))));
  const after = [...installStatements(coming, options), ...late.map(down)];
  const count = before.length + after.length;
  const going = from.filter((old) => !intact.includes(old) || coming.some((one) => isReplacedBy(old, one)));
  // A lone `up` or `down` takes its own locks. With any other statement, all must be taken at the start.
  if (count > (statements.trim() ? 0 : 1))
    before.unshift(lockAheadSql(plansOf([...going, ...coming]), plansOf(intact), options));
  return joinScript(before, statements, after);
}
