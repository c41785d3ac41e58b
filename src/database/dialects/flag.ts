import { flag } from '../../base/column-types/loose.ts';
import { scaleOfKeys } from '../../base/column-types/scale.ts';
import type { ColumnKind } from './dialect.ts';

/** An integer column that is read as a boolean. Any other number reads as true, and does not equal it. */
export const FLAG: ColumnKind = { codec: flag, rules: { scale: scaleOfKeys(flag) }, unless: '?? not in (0, 1)' };
