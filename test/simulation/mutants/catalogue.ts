import { BOUND_MUTANTS } from "./bound-mutants.js";
import { CHANGE_MUTANTS } from "./change-mutants.js";
import { CLAIM_MUTANTS } from "./claim-mutants.js";
import { HOLD_MUTANTS } from "./hold-mutants.js";
import { LOG_MUTANTS } from "./log-mutants.js";
import { mutant, patch } from "./mutant.js";
import { SHUFFLE_MUTANTS } from "./shuffle-mutants.js";
import { SILENCE_MUTANTS } from "./silence-mutants.js";
import { STEP_MUTANTS } from "./step-mutants.js";

export const MUTANTS = [
  ...LOG_MUTANTS,
  ...SHUFFLE_MUTANTS,
  ...STEP_MUTANTS,
  ...SILENCE_MUTANTS,
  ...HOLD_MUTANTS,
  ...BOUND_MUTANTS,
  ...CLAIM_MUTANTS,
  ...CHANGE_MUTANTS,
  mutant(
    "an expired gap is passed over in silence",
    patch("engine/commit/admit.ts", "nextAtHand - 1 > head.mayExpireThrough", "false"),
  ),
  mutant(
    "a backlog counts as idleness",
    patch(
      "engine/commit/next-record.ts",
      "hubEnd && position >= hubEnd.sequenceNumber ?",
      "hubEnd ?",
    ),
    patch("engine/tick/shard-watch.ts", "head.position >= info.lastSequenceNumber ?", "true ?"),
  ),
  mutant(
    { name: "old code goes on appending", focus: "deployments" },
    patch(
      "engine/commit/shard.ts",
      "head.planVersion > deployed.planVersion",
      "head.planVersion < 0",
    ),
  ),
  mutant(
    "a callback that throws is not undone",
    patch(
      "operators/stateful/undo-journal.ts",
      "this.#rebuild(target, journals[index] as Journal)",
      "0",
    ),
  ),
  mutant(
    "checksums are not verified",
    patch("log/frame.ts", "checksum !== crc32(frame.subarray(0, end))", "false"),
  ),
  mutant(
    "a newer format is read anyway",
    patch("log/codec.ts", "frame.version > codec.newestVersion", "false"),
  ),
  mutant(
    "the tick never makes sure of another process's last batch",
    patch(
      "engine/tick/last-batch.ts",
      "Math.abs(nowMs - tail.head.writtenAtMs) >= TICK_MARKS_AFTER_MS",
      "false",
    ),
  ),
  mutant(
    "a batch is always due",
    patch("engine/batch/evaluate.ts", "let dueAtMs = Infinity", "let dueAtMs = 0"),
  ),
];
