import { Controller, Get, Inject, ServiceUnavailableException } from '@nestjs/common';
import { FinderCache } from 'mikro-orm-finder-cache';

@Controller('health')
export class HealthController {
  constructor(@Inject(FinderCache) private readonly cache: FinderCache) {}

  @Get('ready')
  ready() {
    // The rest of it may quote SQL.
    const { ok } = this.cache.health();
    if (!ok) throw new ServiceUnavailableException();
    return { ok };
  }

  @Get()
  show() {
    return Object.entries(this.cache.stats()).map(([entity, { rows, age, hits, loads, lastError }]) => ({
      entity,
      rows,
      age,
      hits,
      loads,
      // Its message may quote SQL.
      lastError: lastError?.name,
    }));
  }
}
