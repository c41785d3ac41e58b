import { isKnownDeterministic } from './builtin-functions.ts';
import type { SqlAccess } from './sql-access.ts';

/** SQL that the user has written into an entity, such as a formula, together with what it accesses. */
export interface UserExpression {
  /** Names the expression in a bypass, as in "the formula 'size'". */
  readonly label: string;
  readonly access: SqlAccess;
  /** Whether the user's callback returns other SQL for the current caller than it does for a load. */
  differsNow?(): boolean;
}

/** Whether it calls a function whose result may depend on more than its arguments, such as one of the user's. */
export const callsRoutine = ({ access }: UserExpression) => ![...access.calls].every(isKnownDeterministic);
