import { EntityManager } from '@mikro-orm/postgresql';
import { BadRequestException, Body, Controller, Get, Inject, NotFoundException, Param, Patch } from '@nestjs/common';
import { Category } from './category.entity.js';

@Controller('categories')
export class CategoryController {
  constructor(@Inject(EntityManager) private readonly em: EntityManager) {}

  @Get(':slug')
  async show(@Param('slug') slug: string) {
    const category = await Category.finderCache('slug').find(slug);
    if (!category) throw new NotFoundException();
    return category;
  }

  /** A finder's rows are read-only, so an edit loads its own entity, from the same memory. */
  @Patch(':slug')
  async rename(@Param('slug') slug: string, @Body('name') name: unknown) {
    if (typeof name !== 'string') throw new BadRequestException('name must be a string');
    const category = await this.em.findOne(Category, { slug });
    if (!category) throw new NotFoundException();
    category.name = name;
    await this.em.flush();
    return category;
  }
}
