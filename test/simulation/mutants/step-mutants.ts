import { mutant, patch } from "./mutant.js";

const SESSIONS = "operators/stateful/session-window.ts";
const DEDUPE = "operators/stateful/dedupe.ts";

/** Faults of single steps and sinks. They show that each shape's checker can fail. */
export const STEP_MUTANTS = [
  mutant("a session closes at its very end", patch(SESSIONS, "+ gapMs + 1 :", "+ gapMs :")),
  mutant(
    "a loaded session forgets its last event",
    patch(SESSIONS, "lastMs: this.#read(keyId, timeMs)[0]", "lastMs: timeMs"),
  ),
  mutant(
    "an event that missed one hopping window is left out of the next",
    patch(
      "operators/stateful/fixed-window.ts",
      "if (missed < spans.length) this",
      "if (missed === 0) this",
    ),
  ),
  mutant("dedupe forgets a kept event early", patch(DEDUPE, "timeMs + withinMs + 1", "timeMs + 1")),
  mutant(
    "dedupe drops more than repeats",
    patch(DEDUPE, "timeMs - withinMs, timeMs + withinMs", "-Infinity, Infinity"),
  ),
  mutant(
    "the hub sink sends side by side",
    patch(
      "sinks/event-hub/send-in-order.ts",
      "hub.send({ partition }, run)",
      "Promise.all(run.map((event) => hub.send({ partition }, [event])))",
    ),
  ),
];
