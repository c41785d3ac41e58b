// The calls to `set_config` in what PostgreSQL stores as a tree: SQL-standard bodies, views, defaults and conditions.

import { isHarmlessSetting, setConfigChange } from '../sql/settings.ts';
import type { SettingChange } from '../sql/sql-access.ts';

/** How a tree spells such a call. Built-in functions have the same number in every version. */
export const SET_CONFIG_CALL = ':funcid 2078 ';
/** The functions whose result begins with their first argument: those of `||`, `concat` and `format`. */
const CONCAT_FUNCTIONS = new Set(['1258', '2003', '3058', '3539']);
const BOOLEAN = '16';
/** The type of a string that is given to a function which takes anything. It ends with a zero. */
const UNKNOWN = '705';
/** `text` and `varchar`. */
const TEXTS = new Set(['25', '1043']);
/** Nodes that pass a value on as another type, or under a collation. */
const CASTS = new Set(['RELABELTYPE', 'COERCEVIAIO', 'COLLATEEXPR']);
/** A stored text begins with its length. */
const HEADER_BYTES = 4;

/** `{KIND :field value ...}` */
interface TreeNode {
  /** Its kind, and then its fields and their values, apart from nodes. */
  readonly tokens: string[];
  readonly children: TreeNode[];
}

function nodesIn(tree: string): TreeNode[] {
  const all: TreeNode[] = [];
  const open: TreeNode[] = [{ tokens: [], children: [] }];
  // A backslash keeps a character of a name from meaning anything.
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

/** The constant that a text begins with. */
function prefixOf(given: TreeNode): string | undefined {
  const node = uncast(given);
  const called = fieldOf(node, node.tokens[0] === 'OPEXPR' ? 'opfuncid' : 'funcid');
  return CONCAT_FUNCTIONS.has(called) ? prefixOf(node.children[0]) : constantOf(node);
}

/** Those that could change what a query returns. They have no value, as a call may be skipped, and so put nothing back. */
export function settingsInTree(tree: string): SettingChange[] {
  const calls = nodesIn(tree).filter((node) => `:funcid ${fieldOf(node, 'funcid')} ` === SET_CONFIG_CALL);
  return calls.flatMap(({ children: [name, value, local] }) => {
    const setting = setConfigChange({ name: constantOf(name), prefix: prefixOf(name), local: constantOf(local) });
    return isHarmlessSetting(setting.name, constantOf(value)) ? [] : setting;
  });
}
