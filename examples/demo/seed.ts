import { iso31661, iso31662 } from 'iso-3166';
import { Carrier, Country, Currency, Order, Plan, Subdivision, statuses } from './entities.ts';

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

  const codes = (list) => list.split(' ').map((code, i) => ({ id: i + 1, code }));
  await statuses.sync(em);
  await em.insertMany(Currency, codes('EUR USD NOK JPY'));
  await em.insertMany(Plan, codes('free team business'));
  await em.insert(Carrier, { id: 1, code: 'post', days: 3 });
  const orders = Array.from({ length: 100 }, (_, i) => {
    // Spread over 20 places, as a page of real orders repeats them.
    const place = (i % 20) * 250;
    const country = ids.get(iso31662[place].code.slice(0, 2));
    return {
      id: i + 1,
      status: Object.values(statuses.rows)[i % 5],
      currency: 1 + (i % 4),
      plan: 1 + (i % 3),
      country,
      subdivision: place + 1,
    };
  });
  await em.insertMany(Order, orders);
}
