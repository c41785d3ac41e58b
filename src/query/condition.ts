import { Bypass } from '../base/bypass.ts';
import { show } from '../base/errors.ts';
import type { Data } from '../base/sql.ts';
import type { Key } from '../keys/codec.ts';
import { castKey } from '../keys/codec.ts';
import type { Codecs } from '../keys/field.ts';
import { valuesOf } from '../keys/field.ts';
import type { Clause } from './query.ts';

/** Whether a row meets some clauses; undefined if only the database can say. */
export type Test = (data: Data) => boolean | undefined;

export const UNCOMPARABLE = new Bypass('condition', 'a row holds a value that only the database can compare', {
  remedy: 'Compare other columns, or use a finder',
});

/** The keys of a clause as an index holds them. A value that SQL would cast otherwise, or refuse, is left to it. */
export function castKeys({ spec, keys }: Clause, codecsOf: Codecs): Key[] {
  const codecs = spec.fields.map(codecsOf);
  return (keys ?? []).map((key) => {
    const cast = castKey(codecs, key);
    if (typeof cast !== 'symbol' && codecs.every((codec, i) => codec.literal(key[i]))) return cast;
    const cause = `only the database can compare '${spec.names.join(', ')}' with ${key.map(show).join(', ')}`;
    throw new Bypass('condition', cause, { remedy: "Pass a value of the column's own type, or use a finder" });
  });
}

function compileClause(clause: Clause, codecsOf: Codecs): Test {
  const { fields } = clause.spec;
  const codecs = fields.map(codecsOf);
  const wanted = new Set(castKeys(clause, codecsOf));
  return (data) => {
    const values = valuesOf(fields, data);
    if (values.includes(undefined)) return undefined;
    if (clause.keys === null) return values[0] === null;
    if (values.includes(null)) return false;
    const cast = castKey(codecs, values);
    return typeof cast === 'symbol' ? undefined : wanted.has(cast);
  };
}

/** Undefined if there are no clauses, so that every row passes. */
export function compileTest(clauses: readonly Clause[], codecsOf: Codecs): Test | undefined {
  if (clauses.length === 0) return undefined;
  const tests = clauses.map((clause) => compileClause(clause, codecsOf));
  return (data) => {
    for (const test of tests) {
      const met = test(data);
      if (!met) return met;
    }
    return true;
  };
}

export function matching(rows: readonly Data[], test: Test | undefined): readonly Data[] {
  if (!test) return rows;
  return rows.filter((row) => {
    const met = test(row);
    if (met === undefined) throw UNCOMPARABLE;
    return met;
  });
}
