import { mutant, patch } from "./mutant.js";

const ALIGNMENT = "engine/time/alignment.ts";
const INVOCATION = "engine/commit/held-invocation.ts";
const MUST_WAIT = "cause && !this.#mustLetGo(head, time, next)";

export const HOLD_MUTANTS = [
  mutant(
    { name: "no source is ever held", focus: "backfills" },
    patch(ALIGNMENT, MUST_WAIT, "false"),
  ),
  mutant(
    { name: "a held source never lets go", focus: "runaways" },
    patch(ALIGNMENT, MUST_WAIT, "cause"),
  ),
  mutant(
    { name: "the slowest source is held too", focus: "runaways" },
    patch(ALIGNMENT, "leadStartMs(time.outflow, budget)", "Infinity"),
  ),
  mutant(
    { name: "a source is held for an idle one", focus: "runaways" },
    patch(ALIGNMENT, '"catching up", "behind")', '"catching up", "behind", "idle")'),
  ),
  mutant(
    { name: "held events count as committed", focus: "runaways" },
    patch(INVOCATION, 'return "held";', 'return "committed";'),
  ),
  mutant(
    { name: "held events are left where nothing can fetch them", focus: "runaways" },
    patch(INVOCATION, 'if (!hasCode(error, "NO_FETCH_GROUP")) throw error;', 'return "held";'),
  ),
  mutant(
    { name: "a source that reads on is still said to be held", focus: "runaways" },
    patch("engine/time/publish.ts", "outcome.throughSequenceNumber > head.position ? null :", ""),
  ),
];
