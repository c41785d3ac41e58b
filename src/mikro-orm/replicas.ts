import type { MikroORM } from '@mikro-orm/core';

/** Whether MikroORM sends reads outside a transaction to a replica. Such reads still work while the primary is down. */
export const readsFromReplicas = ({ config }: MikroORM): boolean =>
  !!config.get('replicas')?.length && config.get('preferReadReplicas');
