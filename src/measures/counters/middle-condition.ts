// A condition that looks back along its path, as `{ product: { hidden: false } }` does on `products.sales`, is one on
// the middle row. There a trigger can judge it.
import { isPlainObject } from '../../base/structural-key.ts';
import { namesProperty } from '../../mikro-orm/metadata.ts';
import { conditionPart } from '../../mikro-orm/raw-fragments.ts';
import { MeasureCondition } from '../condition.ts';
import type { ErrorSubject } from '../definition.ts';
import type { RelationHop } from '../relation-hops.ts';

type WhereNode = Record<string | symbol, unknown>;

/** The parts that must all hold. */
function conjunctsOf(node: WhereNode): WhereNode[] {
  return Reflect.ownKeys(node).flatMap<WhereNode>((key) =>
    key === '$and' ? (node[key] as WhereNode[]).flatMap(conjunctsOf) : conditionPart(node, [[key, node[key]]]),
  );
}

const conjunctionOf = (parts: readonly object[]) => (parts.length === 1 ? parts[0] : { $and: parts });

/** The condition in the terms of the row that `back` leads to. Undefined if it reads anything else. */
function liftToParent(node: unknown, back: string): object | undefined {
  const parts = (isPlainObject(node) ? conjunctsOf(node as WhereNode) : []).map((part) => {
    if (namesProperty(part[back])) return part[back] as object;
    const inner = [part.$or ?? part.$not].flat().map((one) => liftToParent(one, back));
    if (inner.length === 0 || inner.includes(undefined)) return undefined;
    return part.$or ? { $or: inner } : { $not: inner[0] };
  });
  return parts.length === 0 || parts.includes(undefined) ? undefined : conjunctionOf(parts as object[]);
}

/** What stays on the rows of `hop`, and what goes to those of the hop `above`. A many-to-many has no one row there. */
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
