export { namedRows } from './named-rows/named-rows.ts';
export type { DeclaredRow, NamedRows, RowDifference, RowReference } from './named-rows/types.ts';
