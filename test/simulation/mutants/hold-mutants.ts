import { mutant, patch } from "./mutant.js";

const ALIGNMENT = "engine/time/alignment.ts";
const INVOCATION = "engine/commit/held-invocation.ts";
const MUST_WAIT = "cause && !this.#mustLetGo(head, time, next)";

export const HOLD_MUTANTS = [
  mutant("no source is ever held", patch(ALIGNMENT, MUST_WAIT, "false")),
  mutant("a held source never lets go", patch(ALIGNMENT, MUST_WAIT, "cause")),
  mutant(
    "the slowest source is held too",
    patch(ALIGNMENT, "leadStartMs(time.outflow, budget)", "Infinity"),
  ),
  mutant(
    "a source is held for an idle one",
    patch(ALIGNMENT, '"catching up", "behind")', '"catching up", "behind", "idle")'),
  ),
  mutant(
    "held events count as committed",
    patch(INVOCATION, 'return "held";', 'return "committed";'),
  ),
  mutant(
    "held events are left where nothing can fetch them",
    patch(INVOCATION, 'if (!hasCode(error, "NO_FETCH_GROUP")) throw error;', 'return "held";'),
  ),
  mutant(
    "a source that reads on is still said to be held",
    patch("engine/time/publish.ts", "outcome.throughSequenceNumber > head.position ? null :", ""),
  ),
];
