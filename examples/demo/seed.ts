import { iso31661, iso31662 } from 'iso-3166';
import { Country, Subdivision } from './entities.ts';

/** Loads the ISO 3166 countries and subdivisions, as the `iso-3166` package by Titus Wormer lists them. */
export async function seed(em) {
  const ids = new Map(iso31661.map(({ alpha2, numeric }) => [alpha2, Number(numeric)]));
  await em.insertMany(
    Country,
    iso31661.map(({ alpha2, name }) => ({ id: ids.get(alpha2), code: alpha2, name })),
  );
  await em.insertMany(
    Subdivision,
    iso31662.map(({ code, name }, i) => ({ id: i + 1, code, name, country: ids.get(code.slice(0, 2)) })),
  );
}
