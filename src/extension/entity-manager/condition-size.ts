import { Bypass } from '../../base/bypass.ts';
import { isPlainObject } from '../../base/structural-key.ts';

/** Names and operators in a condition, and how deeply its objects nest. The values of a list are not counted. */
const MAX_KEYS = 1000;
const MAX_DEPTH = 32;

export const CONDITION_TOO_LARGE = new Bypass(
  'condition',
  `the condition has more than ${MAX_KEYS} parts or ${MAX_DEPTH} levels`,
  {
    remedy: "Write alternatives for one column as a list, with '$in'",
  },
);

/** What is left of `allowed` after the keys of `node`; below zero if they are too many, or too deep. */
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
