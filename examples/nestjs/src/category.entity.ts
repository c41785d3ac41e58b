import { Entity, PrimaryKey, Property } from '@mikro-orm/decorators/legacy';
import { finderCache } from 'mikro-orm-finder-cache';

@Entity()
export class Category {
  static finderCache = finderCache();

  @PrimaryKey({ type: 'integer' }) id!: number;
  @Property({ type: 'string', unique: true }) slug!: string;
  @Property({ type: 'string' }) name!: string;
}
