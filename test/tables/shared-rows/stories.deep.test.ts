import { expect, test } from 'vitest';
import { checkStories } from '../../support/stories.ts';
import { STEPS } from '../../support/story-steps.ts';

const from = Number(process.env.STORY_SEED ?? 1);
const count = Number(process.env.STORIES ?? 400);

test('random unit-of-work stories end alike with finder rows and with entities', async () => {
  const { stories, steps } = await checkStories({ from, count });
  expect(stories).toBeGreaterThan(count * 0.7);
  expect(Object.keys(STEPS).filter((step) => !steps.has(step))).toEqual([]);
});
