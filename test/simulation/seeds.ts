import type { Scenario } from "./scenario.js";
import { changesOrOrder, firstScenario } from "./scenario-mix.js";
import { SeededRandom } from "./world/random.js";

/**
 * One more choice in a mix would change what all its seeds mean, and some mutants are caught by few.
 * So later pipelines have a series of their own, which starts after this seed.
 */
export const SECOND_SERIES = 1_000_000_000;

/** A sweep takes one seed of the second series for this many of the first. */
const SHARE = 5;

export type Series = "first" | "second";

export const seriesOf = (seed: number): Series => (seed > SECOND_SERIES ? "second" : "first");

/** The run draws all else from `random`. */
export function startOf(seed: number): { scenario: Scenario; random: SeededRandom } {
  const random = new SeededRandom(seed);
  const mix = seriesOf(seed) === "first" ? firstScenario : changesOrOrder;
  return { scenario: mix(random), random };
}

/** Consecutive seeds, and among them the second series' share. Adjacent ranges repeat none. */
export function* seedsOf(from: number, count: number): Generator<number> {
  for (let seed = from; seed < from + count; seed++) {
    yield seed;
    if (seriesOf(seed) === "first" && seed > 0 && seed % SHARE === 0) {
      yield SECOND_SERIES + seed / SHARE;
    }
  }
}
