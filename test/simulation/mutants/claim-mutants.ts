import { mutant, patch } from "./mutant.js";

const CLAIMANT = "engine/claims/claimant.ts";
const SUSPICION = "engine/claims/suspicion.ts";

/** Work that is done twice, never taken over, never found to kill, or blamed without cause. */
export const CLAIM_MUTANTS = [
  mutant(
    { name: "a live claim is ignored", focus: "ticking fleets" },
    patch(CLAIMANT, 'claims === "alone" ||', "true ||"),
  ),
  mutant(
    { name: "a claim is never renewed", focus: "ticking fleets" },
    patch(CLAIMANT, "if (this.#notice) await this.#holder.update(this.#notice);", ""),
  ),
  mutant(
    { name: "an abandoned claim is never taken over", focus: "deadly work" },
    patch("log/claim.ts", "Math.abs(nowMs - claim.renewedAtMs) < CLAIM_LASTS_MS", "true"),
  ),
  mutant(
    { name: "deaths do not narrow a batch", focus: "deadly work" },
    patch(SUSPICION, "UNITS_BY_DEATHS[suspicion?.deaths ?? 0] ?? 1", "Infinity"),
  ),
  mutant(
    { name: "the whole batch is blamed, not its one event", focus: "deadly work" },
    patch(
      "engine/commit/batch-maker.ts",
      "evaluate(state, input, maxUnits)",
      "evaluate(state, input, input.setAside ? Infinity : maxUnits)",
    ),
  ),
  mutant(
    { name: "one death is enough for blame", focus: "crash loops" },
    patch(SUSPICION, "[Infinity, Infinity, 256, 16]", "[1]"),
    patch(SUSPICION, "const DEATHS_TO_BLAME = 8", "const DEATHS_TO_BLAME = 1"),
    patch(SUSPICION, "SUBJECT_DEATHS_TO_BLAME = 4", "SUBJECT_DEATHS_TO_BLAME = 1"),
    patch(CLAIMANT, "maxUnits !== Infinity && !isBlamed", "before !== null && !isBlamed"),
  ),
  mutant(
    { name: "a process does not note that it has survived", focus: "crash loops" },
    patch(CLAIMANT, "maxUnits !== Infinity && !isBlamed", "false"),
  ),
];
