// A condition that looks back along its path, as `{ product: { hidden: false } }` does on `products.sales`, is one on
// the middle row. There a trigger can judge it.
import { isPlain } from '../../base/structural.ts';
import { partOf } from '../../mikro-orm/fragments.ts';
import { namesProperty } from '../../mikro-orm/metadata.ts';
import { Condition } from '../condition.ts';
import type { Subject } from '../definition.ts';
import type { Hop } from '../hops.ts';

type Node = Record<string | symbol, unknown>;

/** The parts that must all hold. */
function conjunctsOf(node: Node): Node[] {
  return Reflect.ownKeys(node).flatMap<Node>((key) =>
    key === '$and' ? (node[key] as Node[]).flatMap(conjunctsOf) : partOf(node, [[key, node[key]]]),
  );
}

const allOf = (parts: readonly object[]) => (parts.length === 1 ? parts[0] : { $and: parts });

/** The condition in the terms of the row that `back` leads to. Undefined if it reads anything else. */
function lifted(node: unknown, back: string): object | undefined {
  const parts = (isPlain(node) ? conjunctsOf(node as Node) : []).map((part) => {
    if (namesProperty(part[back])) return part[back] as object;
    const inner = [part.$or ?? part.$not].flat().map((one) => lifted(one, back));
    if (inner.length === 0 || inner.includes(undefined)) return undefined;
    return part.$or ? { $or: inner } : { $not: inner[0] };
  });
  return parts.length === 0 || parts.includes(undefined) ? undefined : allOf(parts as object[]);
}

/** What stays on the rows of `hop`, and what goes to those of the hop `above`. A many-to-many has no one row there. */
export function splitCondition(
  condition: Condition,
  hop: Hop,
  above: Hop | undefined,
  subject: Subject,
): Condition[][] {
  const back = hop.to[0].prop.name;
  if (!above || hop.relation?.mappedBy !== back || condition.mentions.joins.size === 0) return [[condition], []];
  const parts = conjunctsOf(condition.where as Node);
  const sides = [parts.filter((part) => !lifted(part, back)), parts.flatMap((part) => lifted(part, back) ?? [])];
  return sides.map((side, i) => (side.length > 0 ? [new Condition((i ? above : hop).meta, allOf(side), subject)] : []));
}
