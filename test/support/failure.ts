import { expect } from 'vitest';

/** Matches one of the package's errors by its code and a part of its message. */
export const failure = (code, text) => expect.objectContaining({ code, message: expect.stringContaining(text) });
