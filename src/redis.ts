export { type RedisStoreOptions, redisStore } from './freshness/stores/redis.ts';
