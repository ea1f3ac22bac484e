import type { Progress } from "../../operators/runtime/flow.js";

export interface Merged {
  readonly progress: Progress;
  /** By input: the watermark that a silent one counts as having reached. */
  readonly concessions: readonly (number | undefined)[];
}

/**
 * Gives the least watermark of several inputs, as they stood before their hubs were asked. Leaving
 * a silent input out would be wrong, since it may get events before the others move on. So it
 * counts as having reached a fixed watermark, its concession: as far as the active inputs had come
 * (or the furthest, if all are silent), and no further than `capOf` allows.
 */
export function merge(inputs: readonly Progress[], capOf: (input: number) => number): Merged {
  const active = inputs.filter(({ idleSinceMs }) => idleSinceMs === undefined);
  const boundMs =
    active.length > 0
      ? Math.min(...active.map(({ watermarkMs }) => watermarkMs))
      : Math.max(...inputs.map(({ watermarkMs }) => watermarkMs));
  const concessions = inputs.map(({ watermarkMs, idleSinceMs }, input) =>
    idleSinceMs === undefined ? undefined : Math.max(watermarkMs, Math.min(boundMs, capOf(input))),
  );
  const watermarkMs = Math.min(...inputs.map((input, i) => concessions[i] ?? input.watermarkMs));
  const idleSinceMs =
    active.length > 0 ? undefined : Math.max(...inputs.map((input) => input.idleSinceMs as number));
  return { progress: { watermarkMs, idleSinceMs }, concessions };
}
