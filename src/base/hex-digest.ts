import { createHash } from 'node:crypto';

/** The first hex digits of a text's SHA-256. Names in stored formats are made with it, so it must not change. */
export const hexDigest = (text: string, digits = 64) =>
  createHash('sha256').update(text).digest('hex').slice(0, digits);
