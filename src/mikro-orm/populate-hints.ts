/** A populate hint, in the normalised form that MikroORM passes to its driver. */
export interface PopulateHint {
  readonly field: string;
  readonly all?: boolean;
  readonly filter?: boolean;
  readonly strategy?: string;
  readonly limit?: number;
  readonly children?: readonly PopulateHint[] | undefined;
}

/** The populated properties of a row, each with the populated properties of its target. */
export interface PopulateTree extends Map<string, PopulateTree> {}
