import { OnceflowError } from "../../errors.js";
import { shardLabel } from "../../log/paths.js";
import { type ShardState, stateBytesOf } from "../../log/shard-state.js";
import type { StepState } from "../../operators/runtime/step-state.js";
import type { ShardContext } from "../context.js";

const WARNING_SHARES = [0.8, 0.9, 0.95];

/** The state's size with the changes just taken. Throws if that passes the ceiling. */
export function checkStateSize(
  { plan, address, services }: ShardContext,
  state: ShardState,
  overlays: readonly StepState[],
): number {
  const { maxStateBytes } = plan.settings;
  // An inserted step has no state until its first changes have been applied.
  const steps = new Set([...state.steps.keys(), ...overlays.map(({ step }) => step)]);
  const sizes = [...steps].map((step) => {
    const overlay = overlays.find((candidate) => candidate.step === step);
    return { step, bytes: (state.steps.get(step)?.bytes ?? 0) + (overlay?.growthBytes ?? 0) };
  });
  const before = stateBytesOf(state);
  const after = sizes.reduce((sum, { bytes }) => sum + bytes, 0);
  const largest = sizes.reduce((a, b) => (b.bytes > a.bytes ? b : a));

  // A batch that frees memory may always run, even under a ceiling that has been lowered.
  if (after > maxStateBytes && after > before) {
    throw new OnceflowError(
      "STATE_TOO_LARGE",
      `${shardLabel(address)}: its state would take ${after} bytes, ${largest.bytes} of them in ` +
        `step "${largest.step}", and maxStateBytes is ${maxStateBytes}. Raise that if the ` +
        "instance has the memory, or bound the step with a window or a ttl.",
    );
  }
  if (WARNING_SHARES.some((s) => before < s * maxStateBytes && after >= s * maxStateBytes)) {
    services.logger.warn("A shard's state is nearing maxStateBytes", {
      shard: shardLabel(address),
      largestStep: largest.step,
      stateBytes: after,
      maxStateBytes,
    });
  }
  return after;
}
