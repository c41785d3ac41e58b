// What must run before and after MikroORM's own statements, to get from one set of definitions to another.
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

const sharesSchema = (old: Installation, one: Installation) => old.aliases.some((alias) => one.aliases.includes(alias));
const sharesName = (old: Installation, one: Installation) => old.names.some((name) => one.names.includes(name));

/** As `up` decides it. The names of version 1 can be those of its columns. */
const isReplacedBy = (old: Installation, one: Installation) =>
  sharesSchema(old, one) &&
  old.prefix.startsWith(one.prefix.slice(0, FAMILY_LENGTH)) &&
  (sharesName(old, one) || (!old.plan && !!one.plan?.slots.some(({ column }) => old.names.includes(column as string))));

/** A plan also has SQL, which can differ between versions of MikroORM. */
const comparisonKeyOf = ({ plan }: Installation) =>
  JSON.stringify([plan?.signature, plan?.owner?.table.name, plan?.chains.map(({ constrained }) => constrained).sort()]);

const isSame = (old: Installation, one: Installation) =>
  sharesSchema(old, one) && comparisonKeyOf(old) === comparisonKeyOf(one);

/** One that `sql()` has installed has no plan. The nearest to it is today's definition of the same counters. */
export function withInferredPlan(old: Installation, today: readonly Installation[]): Installation {
  const plan = old.plan ? undefined : today.find((one) => isReplacedBy(old, one))?.plan;
  if (!plan) return old;
  const slots = plan.slots.filter(({ name, column }) => old.names.includes(name) || old.names.includes(column ?? name));
  return { ...old, names: [...old.names, ...slots.map(({ name }) => name)], plan: narrowPlan(plan, slots) };
}

/** A disturbed definition's counters that are to stay, and can go on meanwhile. It is worth an `up` if it saves another, or a fill. */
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
 * Gives the whole script. PostgreSQL would refuse to drop or retype a column that a definition reads, so that one is
 * first cut down to its other counters, or switched off.
 */
export function migrationScript(
  statements: string,
  from: readonly Installation[],
  to: readonly Installation[],
  options: MigrationOptions,
) {
  const alterations = new SchemaAlterations(statements);
  const leaving = from.filter((old) => !to.some((one) => isReplacedBy(old, one)) && (old.sound || !options.keep));
  // MikroORM writes a renamed table as a drop and a create. If its author mends that, the ledger must still be there.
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
  if (count > (statements.trim() ? 0 : 1))
    before.unshift(lockAheadSql(plansOf([...going, ...coming]), plansOf(intact), options));
  return joinScript(before, statements, after);
}
