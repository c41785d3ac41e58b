// Finds the calls of `set_config` in code that PostgreSQL stores as a parsed tree and not as text: SQL-standard
// function bodies, views, defaults and conditions.

import { isHarmlessSetting, setConfigChange } from '../sql/settings.ts';
import type { SettingChange } from '../sql/sql-access.ts';

/** How a tree spells a call of `set_config`. A built-in function has the same oid in every version of PostgreSQL. */
export const SET_CONFIG_CALL = ':funcid 2078 ';
/** The oids of the functions behind `||`, `concat` and `format`, whose result begins with their first argument. */
const CONCAT_FUNCTIONS = new Set(['1258', '2003', '3058', '3539']);
const BOOLEAN = '16';
/** The oid of the type of a string literal that is passed to a function of any type. Its bytes end with a zero. */
const UNKNOWN = '705';
/** The oids of `text` and `varchar`. */
const TEXTS = new Set(['25', '1043']);
/** The nodes that only give a value another type or collation. */
const CASTS = new Set(['RELABELTYPE', 'COERCEVIAIO', 'COLLATEEXPR']);
/** A stored text value begins with its length, in this many bytes. */
const HEADER_BYTES = 4;

/** A node of the tree, which is written as `{KIND :field value ...}`. */
interface TreeNode {
  /** The node's kind, followed by its fields and their values. Values that are nodes are in `children`. */
  readonly tokens: string[];
  readonly children: TreeNode[];
}

function nodesIn(tree: string): TreeNode[] {
  const all: TreeNode[] = [];
  const open: TreeNode[] = [{ tokens: [], children: [] }];
  // A backslash escapes a brace, a parenthesis or a space inside a name.
  for (const [token] of tree.matchAll(/[{}]|(?:\\.|[^\s{}()\\])+/gs)) {
    const current = open[open.length - 1];
    if (token === '}') open.pop();
    else if (token !== '{') current.tokens.push(token);
    else {
      const node = { tokens: [], children: [] };
      for (const list of [current.children, open, all]) list.push(node);
    }
  }
  return all;
}

const fieldOf = ({ tokens }: TreeNode, name: string) => tokens[tokens.indexOf(`:${name}`) + 1];

const uncast = (node: TreeNode): TreeNode => (CASTS.has(node.tokens[0]) ? uncast(node.children[0]) : node);

function constantOf(given: TreeNode): string | undefined {
  const node = uncast(given);
  const { tokens } = node;
  if (tokens[0] !== 'CONST' || fieldOf(node, 'constisnull') === 'true') return undefined;
  const bytes = Buffer.from(tokens.slice(tokens.indexOf('[') + 1, -1).map(Number));
  const type = fieldOf(node, 'consttype');
  if (type === BOOLEAN) return String(bytes.some(Boolean));
  if (type === UNKNOWN) return bytes.toString('utf8', 0, bytes.length - 1);
  return TEXTS.has(type) ? bytes.toString('utf8', HEADER_BYTES) : undefined;
}

/** Finds the constant that a concatenated text begins with. */
function prefixOf(given: TreeNode): string | undefined {
  const node = uncast(given);
  const called = fieldOf(node, node.tokens[0] === 'OPEXPR' ? 'opfuncid' : 'funcid');
  return CONCAT_FUNCTIONS.has(called) ? prefixOf(node.children[0]) : constantOf(node);
}

/**
 * Lists the changes in a tree that could affect what a query returns. They are given no value: a call may be skipped at
 * run time, so it cannot be trusted to have restored a setting.
 */
export function settingsInTree(tree: string): SettingChange[] {
  const calls = nodesIn(tree).filter((node) => `:funcid ${fieldOf(node, 'funcid')} ` === SET_CONFIG_CALL);
  return calls.flatMap(({ children: [name, value, local] }) => {
    const setting = setConfigChange({ name: constantOf(name), prefix: prefixOf(name), local: constantOf(local) });
    return isHarmlessSetting(setting.name, constantOf(value)) ? [] : setting;
  });
}
