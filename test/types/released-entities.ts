// Ways to give `entities` that earlier releases took, and that the check of property names must not refuse.
import { type DeclaredEntity, FinderCache, type FinderCacheOptions } from '../../src/index.ts';

declare class Account {
  id: number;
  parent?: Account;
  private secret: string;
  protected rank: number;
}

new FinderCache({
  entities: [
    [
      Account,
      {
        caseInsensitive: ['secret'],
        populate: ['secret'],
        where: { rank: 1, parent: { secret: 'a' } },
        orderBy: { rank: 'asc' },
        finders: { ranked: { by: ['rank', 'secret'] } },
      },
    ],
  ],
});
// @ts-expect-error
new FinderCache({ entities: [[Account, { caseInsensitive: ['secrte'] }]] });
// @ts-expect-error
new FinderCache({ entities: [[Account, { where: { parent: { rnak: 1 } } }]] });

export const ofList = <const D extends DeclaredEntity>(entities: readonly D[]) => new FinderCache<D>({ entities });
export const ofClass = <T extends object>(entity: new () => T) => new FinderCache({ entities: [[entity, { ttl: 5 }]] });
export const ofOptions = <O extends FinderCacheOptions>(options: O) => new FinderCache({ ...options, ttl: 1 });
