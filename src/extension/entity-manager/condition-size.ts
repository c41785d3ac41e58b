import { Bypass } from '../../base/bypass.ts';
import { isPlainObject } from '../../base/structural-key.ts';

/**
 * The largest condition that memory takes on: its property names and operators, and its depth. The values in a list do
 * not count.
 */
const MAX_KEYS = 1000;
const MAX_DEPTH = 32;

const CONDITION_TOO_LARGE = new Bypass(
  'condition',
  `the condition has more than ${MAX_KEYS} parts or ${MAX_DEPTH} levels`,
  {
    remedy: "Write alternatives for one column as a list, with '$in'",
  },
);

/**
 * Subtracts the keys in `node` from `allowed`. The result is negative if there are too many, or they nest too deeply.
 */
function remainingKeys(allowed: number, node: unknown, depth: number): number {
  let left = allowed;
  if (Array.isArray(node)) {
    for (let i = 0; i < node.length && left >= 0; i++)
      if (typeof node[i] === 'object') left = remainingKeys(left, node[i], depth);
  } else if (isPlainObject(node)) {
    if (depth >= MAX_DEPTH) return -1;
    for (const name of Reflect.ownKeys(node))
      if (left >= 0) left = remainingKeys(left - 1, node[name as string], depth + 1);
  }
  return left;
}

export const bypassForConditionSize = (where: unknown) =>
  remainingKeys(MAX_KEYS, where, 0) < 0 ? CONDITION_TOO_LARGE : undefined;
