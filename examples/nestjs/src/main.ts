import 'reflect-metadata';
import { NestFactory } from '@nestjs/core';
import { AppModule } from './app.module.js';

const app = await NestFactory.create(AppModule, { logger: ['error', 'warn'] });
// Closing the application closes the ORM, and that closes the cache and its listener.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => app.close());
await app.listen(process.env.PORT ?? 3000, '127.0.0.1');
console.log(await app.getUrl());
