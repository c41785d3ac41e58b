import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: { include: ['vitest.example.mjs'], setupFiles: ['mikro-orm-finder-cache/vitest'] },
});
