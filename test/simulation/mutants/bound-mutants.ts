import { mutant, patch } from "./mutant.js";

const RUNNER = "operators/runtime/step-runner.ts";
const READER = "engine/shuffle/chunk-reader.ts";

/** Batches that stop short, and lose their place or their order. */
export const BOUND_MUTANTS = [
  mutant(
    { name: "a paused step takes input", focus: "hot keys" },
    // Three places hold this rule, and while any does, a record seldom meets a paused step.
    patch("engine/commit/admit-next.ts", "if (head.unfinished &&", "if (false &&"),
    patch("engine/batch/batch-sizer.ts", "takesInput: paused.length === 0", "takesInput: true"),
    patch(RUNNER, 'throw new Overrun("firings", slot, true);', ";"),
    patch(RUNNER, 'throw new Overrun("firings", slot, gauge.records === recordsBefore);', ";"),
  ),
  mutant(
    { name: "a half-read chunk counts as taken", focus: "split chunks" },
    patch(READER, "[sender.chunks, sender.checksum] = [chunk.number - 1, NO_CHECKSUM];", ";"),
  ),
  mutant(
    { name: "the cursor into a chunk is ignored", focus: "split chunks" },
    patch(READER, "recordsTakenOf(this.state, event.sequenceNumber)", "0"),
  ),
  mutant(
    { name: "events that a batch leaves waiting are dropped", focus: "tight bounds" },
    patch("log/shard-state.ts", "head.evaluatedThrough === head.position) return", "true) return"),
  ),
  mutant(
    {
      name: "a log of offsets does not keep the events that a batch leaves",
      focus: "split chunks",
    },
    patch("engine/commit/batch-record.ts", "sequenceNumber > evaluatedThrough", "false"),
  ),
  mutant(
    { name: "a paused step is not due again", focus: "tight bounds" },
    patch(
      "engine/commit/batch-record.ts",
      "pausedSteps.length > 0 || leavesWaiting",
      "leavesWaiting",
    ),
  ),
  mutant(
    { name: "the manifest does not list unfinished batches", focus: "tight bounds" },
    patch("engine/commit/batch-maker.ts", 'await deployed.allow("unfinished batches");', ";"),
  ),
  mutant(
    { name: "a paused step's watermark passes the rows that it has left", focus: "one stage" },
    patch(RUNNER, "Math.min(endMs, this.#pausedAtMs ?? Infinity)", "endMs"),
  ),
  mutant(
    { name: "a call's result is kept for a record that has changed", focus: "calls" },
    patch("operators/runtime/kept-results.ts", "kept.input === input", "true"),
  ),
];
