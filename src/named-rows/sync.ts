// `diff` and `sync`. They write through the unit of work, so that defaults, hooks and custom types act as usual.
import { type EntityManager, helper } from '@mikro-orm/core';
import { showValue } from '../base/errors.ts';
import { type EntityInstance, entityLabel } from '../mikro-orm/entity.ts';
import { RowComparison } from './comparison.ts';
import type { RowsDeclaration } from './declaration.ts';
import { assignValues } from './differing-values.ts';
import { StoredRows } from './stored-rows.ts';
import { forkInTransaction, inSyncTransaction } from './sync-transaction.ts';
import type { RowDifference } from './types.ts';

/** The second round sets the references to rows that the first inserted later. */
const ROUNDS = 2;

async function compareIn(em: EntityManager, declaration: RowsDeclaration): Promise<RowComparison> {
  const compare = (inner: EntityManager) => RowComparison.of(new StoredRows(declaration, inner));
  // Without a savepoint, a read that fails would abort the caller's transaction.
  return em.isInTransaction() ? em.transactional(compare) : compare(em);
}

export const compareRows = async (declaration: RowsDeclaration, em: EntityManager) =>
  compareIn(await forkInTransaction(em), declaration);

async function writeRow(rows: StoredRows, comparison: RowComparison, difference: RowDifference): Promise<void> {
  const { declaration, meta } = rows;
  const { name } = difference;
  const { values, unresolved } = comparison.resolve(name);
  for (const [property, { declaration: other, name: target }] of unresolved) {
    if (other === declaration) continue;
    const problem = `has '${target}' for '${property}', which the table of ${entityLabel(other.entity)} lacks. Sync its rows first.`;
    throw declaration.badRow(name, problem);
  }
  const em = rows.fork();
  // MikroORM 7.0 would insert a row that it knows only by another key than its primary one.
  for (const { name: property, targetKey, targetMeta } of meta.relations) {
    const key = values[property];
    if (!targetKey || !targetMeta || !key) continue;
    values[property] = (await em.findOne(targetMeta.class, { [targetKey]: key }, { filters: false })) ?? key;
  }
  if (difference.kind === 'different') {
    const [entity] = await rows.find(em, helper(comparison.entities.get(name) as object).getPrimaryKey());
    assignValues(em, entity, Object.fromEntries(Object.entries(values).filter(([key]) => key in difference.values)));
  } else {
    comparison.entities.set(name, em.create(meta.class, values as never, { persist: true }) as EntityInstance);
  }
  await em.flush();
}

/** The error for a row that still differs after it was written, and so would be written again at every start. */
function notStoredError(declaration: RowsDeclaration, difference: RowDifference) {
  if (difference.kind !== 'different') {
    const problem = `is not found after its insert, as its '${declaration.key}' was changed or a filter hides it. Declare the key unique, and as it is stored.`;
    return declaration.badRow(difference.name, problem);
  }
  const [[property, { declared, stored }]] = Object.entries(difference.values);
  const problem = `declares ${showValue(declared)} for '${property}', which is stored as ${showValue(stored)}. Declare it as it is stored.`;
  return declaration.badRow(difference.name, problem);
}

/** Writes row by row, so that an error can name its row. Returns the comparisons from before and after. */
async function mend(rows: StoredRows): Promise<[before: RowComparison, after: RowComparison]> {
  const before = await RowComparison.of(rows);
  let comparison = before;
  for (let round = 1; comparison.toMend.length > 0; round++) {
    // Updates go first, as one may free a unique value that a new row takes.
    const inOrder = comparison.toMend.toSorted((a, b) => Number(a.kind === 'missing') - Number(b.kind === 'missing'));
    for (const one of inOrder) await rows.blaming(one.name, () => writeRow(rows, comparison, one));
    comparison = await RowComparison.of(rows);
    const stuck = comparison.toMend.find(({ kind }) => kind === 'missing' || round === ROUNDS);
    if (stuck) throw notStoredError(rows.declaration, stuck);
  }
  return [before, comparison];
}

/** Returns the comparisons from before and after the writes. If all is equal, it takes no lock. */
export async function syncRows(
  declaration: RowsDeclaration,
  given: EntityManager,
): Promise<[before: RowComparison, after: RowComparison]> {
  const em = await forkInTransaction(given);
  const unlocked = await compareIn(em, declaration);
  if (unlocked.toMend.length === 0) return [unlocked, unlocked];
  return inSyncTransaction(em, declaration.metadataIn(em), (inner, lockMode) =>
    mend(new StoredRows(declaration, inner, lockMode)),
  );
}
