import { invalidPipeline } from "../../errors.js";
import type { SlidingWindows } from "../../operators/windows/window.js";
import type { StepOptions } from "./step-options.js";
import type { Step } from "./upstream.js";

export function slidingStep(
  windows: SlidingWindows,
  aggregates: unknown,
  options: StepOptions,
  where: string,
): Step {
  throw invalidPipeline(where, "window() takes tumbling(), hopping() or session().");
}
