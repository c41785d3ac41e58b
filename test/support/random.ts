/** mulberry32. */
export function randomFrom(seed) {
  let state = seed;
  return () => {
    state = (state + 0x6d2b79f5) | 0;
    let t = Math.imul(state ^ (state >>> 15), state | 1);
    t ^= t + Math.imul(t ^ (t >>> 7), t | 61);
    return ((t ^ (t >>> 14)) >>> 0) / 2 ** 32;
  };
}

export function diceFrom(seed) {
  const random = randomFrom(seed);
  const below = (n) => Math.floor(random() * n);
  return { below, chance: (p) => random() < p, pick: (list) => list[below(list.length)] };
}
