import { LRUCache } from 'lru-cache';
import type { Query, TableName } from '../../base/sql-types.ts';
import { fingerprintSql, versionFitsShape } from '../../database/postgres/fingerprint.ts';
import { quoteLiteral, regclassName } from '../../database/postgres/quoting.ts';
import {
  isLockTimeout,
  isPlainTable,
  parseShapes,
  shapesSql,
  type TableShape,
  takesOneLock,
  waitForTableLocks,
} from '../../database/postgres/table-shape.ts';
import type { BatchedChecks, StoreSession } from '../store.ts';

/** A table with more rows than this is checked by itself. */
const MAX_SHARED_ROWS = 1000;
const MAX_SHAPES = 50_000;

interface KnownTable {
  readonly shape: TableShape;
  readonly rows: number;
}

const bySession = new WeakMap<object, FingerprintReader>();

/** Whether a statement failed because the server was built without XML. */
export const lacksXml = (error: unknown) => (error as { code?: unknown } | null)?.code === '0A000';

/** Computes versions from the tables themselves. */
export class FingerprintReader {
  readonly batched: BatchedChecks = {
    rowsIfFew: (table) => {
      const known = this.#avoidPinning ? undefined : this.#known.get(regclassName(table));
      return known && known.rows <= MAX_SHARED_ROWS && isPlainTable(known.shape) ? known.rows : undefined;
    },
    read: async (tables, query) => this.#withoutWaiting(await this.#shapesOf(tables, query), query),
  };
  /** By `regclass`. */
  readonly #known = new LRUCache<string, KnownTable>({ maxSize: MAX_SHAPES, sizeCalculation: () => 1 });

  /** The way to take several locks without waiting is a setting, which a proxy would pin the connection for. */
  readonly #avoidPinning: boolean;

  constructor({ avoidPinning = false }) {
    this.#avoidPinning = avoidPinning;
    bySession.set(this.batched, this);
  }

  /** Those behind a session of `postgresStore()`. A load can read them in the statement that reads its rows. */
  static of({ joint }: StoreSession): FingerprintReader | undefined {
    return joint && bySession.get(joint);
  }

  /** A statement for each table, which waits for that table's locks alone. */
  async read(tables: readonly TableName[], query: Query): Promise<string[]> {
    const versions: string[] = [];
    for (const shape of await this.#shapesOf(tables, query)) {
      const read = (shape: TableShape) =>
        takesOneLock(shape) || this.#avoidPinning ? this.#direct(shape, query) : this.#composite(shape, query);
      const found = await read(shape).catch(async (error) => {
        // A column may be gone, or the table be a view now.
        if (!/^42/.test(String(error?.code))) throw error;
        this.#known.delete(regclassName(shape.table));
        return read((await this.#shapesOf([shape.table], query))[0]);
      });
      versions.push(...found);
    }
    return versions;
  }

  /** As its last fingerprint counted them. */
  rowsOf(table: TableName): number | undefined {
    return this.#known.get(regclassName(table))?.rows;
  }

  /** Takes note of what `versionSql` gave for these shapes. */
  record(shapes: readonly TableShape[], versions: string[]): string[] {
    shapes.forEach((shape, i) => {
      const name = regclassName(shape.table);
      if (versionFitsShape(versions[i], shape))
        this.#known.set(name, { shape, rows: Number.parseInt(versions[i], 10) });
      else this.#known.delete(name);
    });
    return versions;
  }

  async #direct(shape: TableShape, query: Query): Promise<string[]> {
    const [{ version }] = await query(`select ${fingerprintSql(shape)} as version`);
    return this.record([shape], [version as string]);
  }

  /** A view or a partitioned table takes several locks, and must hold none of them while it waits. */
  async #composite(shape: TableShape, query: Query): Promise<string[]> {
    for (;;) {
      try {
        return await this.#withoutWaiting([shape], query);
      } catch (error) {
        if (lacksXml(error)) return this.#direct(shape, query);
        if (!isLockTimeout(error)) throw error;
      }
      await waitForTableLocks([shape], query);
    }
  }

  /** A statement takes its locks before it can set a timeout, so the tables are named in one that it runs itself. */
  async #withoutWaiting(shapes: readonly TableShape[], query: Query): Promise<string[]> {
    const inner = `select concat_ws(' ', variadic array[${shapes.map(fingerprintSql).join(', ')}]) as v`;
    const [{ versions }] = await query(
      `select case when set_config('lock_timeout', '1', true) <> '' then query_to_xml(${quoteLiteral(inner)}, true, true, '')::text end as versions`,
    );
    return this.record(shapes, (/<v>(.*)<\/v>/.exec(versions as string) as string[])[1].split(' '));
  }

  async #shapesOf(tables: readonly TableName[], query: Query): Promise<TableShape[]> {
    const shapes = tables.map((table) => this.#known.get(regclassName(table))?.shape);
    if (!shapes.includes(undefined)) return shapes as TableShape[];
    const [row] = await query(`select ${shapesSql(tables)}::text as shapes`);
    return parseShapes(tables, JSON.parse(row.shapes as string));
  }
}
