import type { Progress } from "../../operators/runtime/flow.js";

export interface Merged {
  readonly progress: Progress;
  /** By input: the watermark that a silent one counts as having reached. */
  readonly concessions: readonly (number | undefined)[];
}

/**
 * Merges inputs as they stood before their hubs were asked. A silent one is not simply left out,
 * since it may have woken by the time that later events arrive. It concedes a fixed watermark: as
 * far as the others had come, and no further than `capOf` allows.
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
