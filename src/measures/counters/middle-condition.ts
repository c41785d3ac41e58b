// A condition can look back along its path, as `{ product: { hidden: false } }` does on `products.sales`. A trigger
// sees only its own row, so such a part is moved up to the middle level, as `{ hidden: false }` on the product.
import { isPlainObject } from '../../base/structural-key.ts';
import { namesProperty } from '../../mikro-orm/metadata.ts';
import { conditionPart } from '../../mikro-orm/raw-fragments.ts';
import { MeasureCondition } from '../condition.ts';
import type { ErrorSubject } from '../definition.ts';
import type { RelationHop } from '../relation-hops.ts';

type WhereNode = Record<string | symbol, unknown>;

/** Splits a condition into parts that must all hold, each with one key. */
function conjunctsOf(node: WhereNode): WhereNode[] {
  return Reflect.ownKeys(node).flatMap<WhereNode>((key) =>
    key === '$and' ? (node[key] as WhereNode[]).flatMap(conjunctsOf) : conditionPart(node, [[key, node[key]]]),
  );
}

const conjunctionOf = (parts: readonly object[]) => (parts.length === 1 ? parts[0] : { $and: parts });

/** Rewrites a condition for the row that the relation `back` leads to. Undefined if it reads anything but that row. */
function liftToParent(node: unknown, back: string): object | undefined {
  const parts = (isPlainObject(node) ? conjunctsOf(node as WhereNode) : []).map((part) => {
    if (namesProperty(part[back])) return part[back] as object;
    const inner = [part.$or ?? part.$not].flat().map((one) => liftToParent(one, back));
    if (inner.length === 0 || inner.includes(undefined)) return undefined;
    return part.$or ? { $or: inner } : { $not: inner[0] };
  });
  return parts.length === 0 || parts.includes(undefined) ? undefined : conjunctionOf(parts as object[]);
}

/**
 * Splits a condition into what stays on the rows of `hop` and what moves to those of the hop `above`. Each list has one
 * condition at most. Nothing moves across a many-to-many, where a row has no single row above it.
 */
export function splitCondition(
  condition: MeasureCondition,
  hop: RelationHop,
  above: RelationHop | undefined,
  subject: ErrorSubject,
): MeasureCondition[][] {
  const back = hop.to[0].prop.name;
  if (!above || hop.relation?.mappedBy !== back || condition.scanned.joins.size === 0) return [[condition], []];
  const parts = conjunctsOf(condition.where as WhereNode);
  const sides = [
    parts.filter((part) => !liftToParent(part, back)),
    parts.flatMap((part) => liftToParent(part, back) ?? []),
  ];
  return sides.map((side, i) =>
    side.length > 0 ? [new MeasureCondition((i ? above : hop).meta, conjunctionOf(side), subject)] : [],
  );
}
