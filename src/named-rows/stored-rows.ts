import { DriverException, type EntityManager, type EntityMetadata, type LockMode, Utils } from '@mikro-orm/core';
import { primitiveText } from '../base/column-types/codec.ts';
import { FinderCacheError, messageOf } from '../base/errors.ts';
import { groupBy } from '../base/maps.ts';
import { classifyFailure } from '../database/dialects/failures.ts';
import { dialectOf } from '../mikro-orm/create-sql-client.ts';
import type { EntityInstance } from '../mikro-orm/entity.ts';
import { forkOwnManager } from '../mikro-orm/own-manager.ts';
import type { RowsDeclaration, RowValues } from './declaration.ts';

/** A table's entities, matched to a declaration's names. */
interface MatchedRows {
  readonly named: Map<string, EntityInstance>;
  readonly unlisted: readonly EntityInstance[];
}

/** Whether no two rows can have one value of this property, even rows that a filter hides. */
function isUnique(meta: EntityMetadata, key: string): boolean {
  const whole = meta.root.uniques.filter((one) => !one.expression && !('where' in one && one.where));
  const keys = [meta.primaryKeys, ...whole.map(({ properties }) => [properties].flat())];
  return !!meta.properties[key].unique || keys.some((names) => names.length === 1 && names[0] === key);
}

/** Reads a declaration's table from the primary, past every cache, in the caller's schema and transaction. */
export class StoredRows {
  readonly declaration: RowsDeclaration;
  readonly meta: EntityMetadata;
  /** The declared values by name, in the declaration's order. */
  readonly declared: ReadonlyMap<string, RowValues>;
  readonly #em: EntityManager;
  readonly #lockMode: LockMode | undefined;
  readonly #findOptions: object;

  constructor(declaration: RowsDeclaration, em: EntityManager, lockMode?: LockMode) {
    this.declaration = declaration;
    this.meta = declaration.metadataIn(em);
    this.declared = new Map(declaration.names.map((name) => [name, declaration.valuesOf(name, this.meta)]));
    this.#em = em;
    this.#lockMode = lockMode;
    const isDeclared = (name: string) => [...this.declared.values()].some((values) => name in values);
    this.#findOptions = {
      connectionType: 'write',
      disableIdentityMap: false,
      lockMode,
      populate: this.meta.props.filter(({ lazy, name }) => lazy && isDeclared(name)).map(({ name }) => name),
      // A hidden row with a unique key is the named row. Where keys can repeat, filters say whose rows are meant.
      filters: isUnique(this.meta, declaration.key) ? false : undefined,
    };
  }

  /** A reader of another declaration's table, in the same context. */
  of(declaration: RowsDeclaration): StoredRows {
    return new StoredRows(declaration, this.#em, this.#lockMode);
  }

  /** An empty EntityManager, so that a flush writes only what was done in it. */
  fork(): EntityManager {
    const em = forkOwnManager(this.#em);
    const transaction = this.#em.getTransactionContext();
    if (transaction) em.setTransactionContext(transaction);
    return em;
  }

  find(em: EntityManager, where: unknown): Promise<EntityInstance[]> {
    // MikroORM changes the options that it is given.
    return em.find(this.meta.class, where as never, Utils.copy(this.#findOptions) as never) as Promise<
      EntityInstance[]
    >;
  }

  async match(): Promise<MatchedRows> {
    const { declaration } = this;
    const em = this.fork();
    const unlisted = new Set(await this.find(em, {}));
    const ignoresCase = declaration.cachedTableIn(em)?.options.caseInsensitive?.includes(declaration.key);
    const textOf = (key: unknown) => (ignoresCase ? primitiveText(key)?.toLowerCase() : primitiveText(key));
    const byText = groupBy(unlisted, (entity) => textOf(entity[declaration.key]));
    byText.delete(undefined);

    const named = new Map<string, EntityInstance>();
    const claim = (name: string, [entity, twin]: readonly EntityInstance[]) => {
      if (twin) throw declaration.duplicateRow(name);
      if (entity && !unlisted.delete(entity))
        throw declaration.badRow(name, `has a '${declaration.key}' that equals another row's. Give each its own.`);
      if (entity) named.set(name, entity);
    };
    for (const [i, name] of declaration.names.entries()) claim(name, byText.get(textOf(declaration.keys[i])) ?? []);
    // A collation or a column's type can make other spellings equal, and only the database knows which.
    for (const [name, values] of this.declared) {
      if (named.has(name) || unlisted.size === 0) continue;
      const where = { [declaration.key]: values[declaration.key] };
      claim(name, await this.blaming(name, () => this.find(em, where)));
    }
    return { named, unlisted: [...unlisted] };
  }

  /** Runs `work`, and has its error name the row, unless the fault lies with the connection or another transaction. */
  async blaming<T>(name: string, work: () => T | Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (cause) {
      const { syntax } = dialectOf(this.#em.getPlatform());
      const kind = cause instanceof DriverException ? classifyFailure(syntax, cause) : 'refused';
      if (cause instanceof FinderCacheError || (kind !== 'refused' && kind !== 'reference')) throw cause;
      const problem = `is refused: ${messageOf(cause).trim().replace(/\.$/, '')}. Mend its declaration, or the table.`;
      throw this.declaration.badRow(name, problem, { cause });
    }
  }
}
