import { MikroOrmModule } from '@mikro-orm/nestjs';
import { defineConfig, MikroORM } from '@mikro-orm/postgresql';
import { Inject, Module, type OnApplicationBootstrap } from '@nestjs/common';
import { FinderCache, postgresStore } from 'mikro-orm-finder-cache';
import { CategoryController } from './category.controller.js';
import { Category } from './category.entity.js';
import { HealthController } from './health.controller.js';

const cache = new FinderCache({ store: postgresStore({ listen: true }) });

@Module({
  imports: [
    MikroOrmModule.forRoot(
      defineConfig({ clientUrl: process.env.DATABASE_URL, entities: [Category], extensions: [cache] }),
    ),
  ],
  controllers: [CategoryController, HealthController],
  providers: [{ provide: FinderCache, useValue: cache }],
})
export class AppModule implements OnApplicationBootstrap {
  constructor(@Inject(MikroORM) private readonly orm: MikroORM) {}

  async onApplicationBootstrap() {
    // In place of migrations.
    await this.orm.schema.update({ safe: true });
    await this.orm.em.fork().upsert(Category, { slug: 'funny', name: 'Funny' }, { onConflictAction: 'ignore' });

    await cache.warm();
  }
}
