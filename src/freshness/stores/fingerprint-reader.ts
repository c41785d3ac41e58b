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

/** A table with more rows than this is checked in a statement of its own, so that it delays no other table. */
const MAX_SHARED_ROWS = 1000;
const MAX_SHAPES = 50_000;

interface KnownTable {
  readonly shape: TableShape;
  readonly rows: number;
}

const bySession = new WeakMap<object, FingerprintReader>();

/** Whether a statement failed because the server was built without XML. */
export const lacksXml = (error: unknown) => (error as { code?: unknown } | null)?.code === '0A000';

/** Reads tables' fingerprints from PostgreSQL. It remembers each table's shape, from which the SQL is written. */
export class FingerprintReader {
  readonly batched: BatchedChecks = {
    rowsIfFew: (table) => {
      const known = this.#avoidPinning ? undefined : this.#known.get(regclassName(table));
      return known && known.rows <= MAX_SHARED_ROWS && isPlainTable(known.shape) ? known.rows : undefined;
    },
    read: async (tables, query) => this.#withoutWaiting(await this.#shapesOf(tables, query), query),
  };
  /** The shape and row count that each table last had, by `regclassName`. */
  readonly #known = new LRUCache<string, KnownTable>({ maxSize: MAX_SHAPES, sizeCalculation: () => 1 });

  /** Taking several locks without waiting needs `lock_timeout`, and a proxy pins a connection that sets it. */
  readonly #avoidPinning: boolean;

  constructor({ avoidPinning = false }) {
    this.#avoidPinning = avoidPinning;
    bySession.set(this.batched, this);
  }

  /**
   * The reader of a `postgresStore()` session; undefined for other stores. With it, a load reads the fingerprint in the
   * same statement as the rows.
   */
  static of({ joint }: StoreSession): FingerprintReader | undefined {
    return joint && bySession.get(joint);
  }

  /** Sends a statement for each table, so that no statement holds one table's lock while it waits for another's. */
  async read(tables: readonly TableName[], query: Query): Promise<string[]> {
    const versions: string[] = [];
    for (const shape of await this.#shapesOf(tables, query)) {
      const read = (shape: TableShape) =>
        takesOneLock(shape) || this.#avoidPinning ? this.#direct(shape, query) : this.#composite(shape, query);
      const found = await read(shape).catch(async (error) => {
        // Class 42 suggests that the remembered shape is old: a column may be gone, or the table be a view now.
        if (!/^42/.test(String(error?.code))) throw error;
        this.#known.delete(regclassName(shape.table));
        return read((await this.#shapesOf([shape.table], query))[0]);
      });
      versions.push(...found);
    }
    return versions;
  }

  /** The number of rows that the table's last fingerprint counted. */
  rowsOf(table: TableName): number | undefined {
    return this.#known.get(regclassName(table))?.rows;
  }

  /** Remembers the row counts in these results of `fingerprintSql`, and forgets any shape that they show to be old. */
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

  /** Reads a view or a partitioned table, which takes several locks and must hold none of them while it waits. */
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

  /**
   * Reads fingerprints with a `lock_timeout` of 1 ms. A statement takes its locks before it can change a setting, so
   * the tables are named only in an inner query, which `query_to_xml` runs afterwards.
   */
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
