/** A populate hint, as MikroORM has normalised it. */
export interface PopulateHint {
  readonly field: string;
  readonly all?: boolean;
  readonly filter?: boolean;
  readonly strategy?: string;
  readonly limit?: number;
  readonly children?: readonly PopulateHint[] | undefined;
}

/** The populated properties of a row, each with those of its target. */
export interface PopulateTree extends Map<string, PopulateTree> {}
