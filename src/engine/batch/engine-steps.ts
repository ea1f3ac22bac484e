import type { ShardState } from "../../log/shard-state.js";
import { emptyStep, type StepData, type StepShape } from "../../log/step-data.js";
import { StepState } from "../../operators/runtime/step-state.js";

/** The engine keeps its own state as steps too, so that the log and snapshots carry it for free. */
const NAMES = ["$input", "$shuffle"] as const;

export function isEngineStep(name: string): boolean {
  return name.startsWith("$");
}

export function engineShape(name: string): StepShape {
  return { layout: name, columns: [], version: 1 };
}

export function emptyEngineSteps(): [string, StepData][] {
  return NAMES.map((name) => [name, emptyStep(engineShape(name))]);
}

export function engineState(state: ShardState, name: (typeof NAMES)[number]): StepState {
  return overlayOf(state, name);
}

export function overlayOf(state: ShardState, step: string): StepState {
  return new StepState(step, state.steps.get(step) ?? emptyStep(engineShape(step)));
}
