// A table of the values on which comparisons go wrong. Rows are written as SQL, as MikroORM could not write them all.

const TEXTS = [
  '50%',
  '5_0',
  'a\\b',
  'a%b',
  'Åland',
  'åland',
  'ALAND',
  'İzmir',
  'straße',
  '😀 x',
  'aab',
  'abab',
  ' ',
  'Ab',
];
const TIMES = ['10:00:00', '10:00:00.000001', '10:00:00.000999', '10:00:00.001', '09:59:59.9999', '23:30:00'];
const at = (time) => new Date(`2026-03-29T${time}Z`);
const UUIDS = ['0a', 'a0', 'ff', '19'].map((start) => `${start}000000-0000-4000-8000-000000000000`);

/** For each column: its mapping, by database where that differs; the rows' values; and others to look for. */
const COLUMNS = {
  big: {
    mapping: { type: 'bigint' },
    stored: ['9007199254740992', '9007199254740993', '-9007199254740993', '5', '0', '9223372036854775807'],
    sought: [5, 4.5, 9007199254740992, 9007199254740993n, '9007199254740994', '99999999999999999999', '1.5'],
  },
  amount: {
    mapping: { type: 'decimal', precision: 30, scale: 20 },
    stored: ['0.1', '0.10000000000000000001', '-2.5', '10', '9.99', '0'],
    postgres: ['NaN'],
    sought: [0.1, 10, '1e1', '-2.50', 0, 'abc'],
  },
  price: {
    mapping: { type: 'decimal', precision: 8, scale: 2 },
    stored: ['9.99', '10', '-1', '0.1'],
    sought: [10, 9.995],
  },
  ratio: {
    mapping: { type: 'double' },
    stored: ['0.1', '-0.0', '1e300', '-1.5', '3'],
    postgres: ['NaN', 'Infinity', '-Infinity'],
    sought: [0.1, 0, 3, -1.5, 1e300, Number.NaN],
  },
  narrow: {
    mapping: { type: 'float' },
    stored: ['0.1', '0.5', '16777216'],
    postgres: ['NaN'],
    sought: [0.1, 0.5, 16777217],
  },
  seen: {
    mapping: { type: 'datetime', length: 6 },
    stored: TIMES.map((time) => `2026-03-29 ${time}`),
    zone: '+00',
    sought: [...['10:00:00', '10:00:00.001', '09:59:59.999', '23:30:00'].map(at), '2026-03-29T12:00:00.0005+02:00'],
  },
  wall: {
    mapping: { type: 'datetime', columnType: 'timestamp(6)' },
    only: 'postgres',
    stored: TIMES.map((time) => `2026-03-29 ${time}`),
    sought: [...['10:00:00', '10:00:00.001', '08:00:00'].map(at), '2026-03-29T10:00:00+05:00', '2026-03-29'],
  },
  day: {
    mapping: { type: 'date' },
    stored: ['2026-03-29', '2026-03-30', '2025-12-31', '2024-02-29'],
    postgres: ['infinity'],
    sought: [at('10:00:00'), at('00:00:00'), '2026-02-30', '2026-03-29 10:00'],
  },
  opens: { mapping: { type: 'time', length: 6 }, stored: TIMES, sought: ['10:00', '12:00:00', '24:00:00'] },
  padded: {
    mapping: { type: 'character', length: 4 },
    stored: ['ab', 'ab c', 'AB', ' ab', 'é'],
    sought: ['ab ', 'ab  '],
  },
  label: { mapping: { type: 'text' }, stored: TEXTS, sought: ['a', 'b', 'Z'] },
  token: { mapping: { type: 'uuid' }, stored: UUIDS, sought: [UUIDS[1].toUpperCase(), 'nothing'] },
};

export const PATTERNS = [
  ...[
    '%',
    '',
    '_',
    'a%',
    '%b',
    '%a%b%',
    'a_',
    '_b%',
    '%_a_%',
    'ab',
    'ab__',
    'A%',
    '%LAND',
    '_land',
    'å%',
    '%ß%',
    '_ x',
  ],
  ...['50\\%', '5\\_0', '%\\\\%', 'a\\b', 'a\\', '%pple_', 'i%', '%%e%%'],
];

const columnsOf = (database) => Object.entries(COLUMNS).filter(([, { only }]) => !only || only === database);
const storedOf = (column, database) => [...column.stored, ...(column[database] ?? [])];

export function gaugeProperties(database) {
  return Object.fromEntries(columnsOf(database).map(([name, { mapping }]) => [name, { ...mapping, nullable: true }]));
}

export function gaugeValues(database) {
  const valuesOf = (column) => [
    ...storedOf(column, database).map((text) => text + (column.zone ?? '')),
    ...column.sought,
    null,
  ];
  return Object.fromEntries(columnsOf(database).map(([name, column]) => [name, valuesOf(column)]));
}

export async function seedGauges(em, database) {
  const columns = columnsOf(database);
  const written = (column, i) => {
    const text = [...storedOf(column, database), null][i % (storedOf(column, database).length + 1)];
    if (!column.zone || text === null) return text;
    if (database === 'sqlite') return Date.parse(`${text}Z`);
    return database === 'postgres' ? text + column.zone : text;
  };
  const sql = `insert into gauge (id, town_id, ${columns.map(([name]) => name)}) values (?, ?, ${columns.map(() => '?')})`;
  for (let i = 0; i < 24; i++) {
    await em.getConnection().execute(sql, [24 - i, i % 5 || null, ...columns.map(([, column]) => written(column, i))]);
  }
}
