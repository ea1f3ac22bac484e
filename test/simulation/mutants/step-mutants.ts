import { mutant, patch } from "./mutant.js";

const SESSIONS = "operators/stateful/session-window.ts";
const DEDUPE = "operators/stateful/dedupe.ts";

/** Faults of single steps and sinks. They show that each shape's checker can fail. */
export const STEP_MUTANTS = [
  mutant(
    "a session closes at its very end",
    patch(SESSIONS, "CLOSING, lifeMs)", "CLOSING, lifeMs - 1)"),
  ),
  mutant(
    "a loaded session forgets its last event",
    patch(
      "operators/stateful/session-cuts.ts",
      "this.#takes(earlier, timeMs)",
      "this.#takes(earlier.cell.isChanged ? earlier : { ...earlier, lastMs: earlier.startMs }, timeMs)",
    ),
  ),
  mutant(
    "an event that missed one hopping window is left out of the next",
    patch(
      "operators/stateful/fixed-window.ts",
      "if (missed < spans.length) this",
      "if (missed === 0) this",
    ),
  ),
  mutant(
    { name: "dedupe forgets a kept event early", focus: "dedupe" },
    patch(DEDUPE, "KEPT, withinMs + latenessMs)", "KEPT, 0)"),
  ),
  mutant(
    { name: "dedupe drops more than repeats", focus: "dedupe" },
    patch(DEDUPE, "timeMs - withinMs, timeMs + withinMs", "-Infinity, Infinity"),
  ),
  mutant(
    "the hub sink sends side by side",
    patch(
      "sinks/event-hub/send-in-order.ts",
      "hub.send({ partition }, run, signal)",
      "Promise.all(run.map((event) => hub.send({ partition }, [event])))",
    ),
  ),
];
