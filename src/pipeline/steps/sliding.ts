import { invalidPipeline } from "../../errors.js";
import { slidingAggregate } from "../../operators/order/sliding.js";
import type { SlidingWindows } from "../../operators/windows/window.js";
import { checkOptionNames } from "../../options/checks.js";
import { columnsOf } from "./columns.js";
import { type StepOptions, VERSIONED, versionOf } from "./step-options.js";
import type { Step } from "./upstream.js";

export function slidingStep(
  windows: SlidingWindows,
  aggregates: unknown,
  options: StepOptions,
  where: string,
): Step {
  if (options?.lateness !== undefined) {
    throw invalidPipeline(where, "sliding windows take no lateness. Raise watermarkDelay instead.");
  }
  checkOptionNames(options, ["emit", ...VERSIONED], where);
  if (options.emit !== undefined && options.emit !== "append") {
    throw invalidPipeline(where, 'each row of a sliding window is final. Use emit: "append".');
  }
  return {
    definition: slidingAggregate(windows, columnsOf(aggregates, where)),
    shape: { emit: "append", keyed: true, rowsCanVanish: false },
    takesNoKey: true,
    ...versionOf(options, where),
  };
}
