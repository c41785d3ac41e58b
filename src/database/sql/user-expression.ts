import type { SqlAccess } from './sql-access.ts';

/** SQL that the user has written into an entity, such as a formula. */
export interface UserExpression {
  /** Names it in a bypass, as in "the formula 'size'". */
  readonly label: string;
  readonly access: SqlAccess;
  /** Whether the function that gives the SQL gives this caller another than it gives a load. */
  differsNow?(): boolean;
}
