import { mutant, patch } from "./mutant.js";

const NEWS = "engine/time/news.ts";
const LANE = "engine/shuffle/lane.ts";
const RUNNER = "operators/runtime/step-runner.ts";
const SOURCE = "engine/batch/source-input.ts";
const ANY_CLAIM = patch(NEWS, "claim?.through === through", "claim && !Number.isNaN(through)");

/** Watermarks that pass a partition without its hub's word, or that never pass it. */
export const SILENCE_MUTANTS = [
  mutant(
    "a sender with a backlog is silent",
    patch(NEWS, "end.info.lastSequenceNumber === tail.head.evaluatedThrough", "true"),
    ANY_CLAIM,
  ),
  mutant(
    { name: "a shuffle's claim outlives the events behind it", focus: "two shuffles" },
    ANY_CLAIM,
  ),
  mutant(
    "a sender is silent before its idle timeout",
    patch(NEWS, "+ idleTimeoutOf([stage])", "+ idleTimeoutOf([stage]) / 2"),
  ),
  mutant(
    "a slow clock starts the idle timeout before the event",
    patch(SOURCE, "batch.events.at(-1)?.enqueuedAtMs ?? 0", "0"),
  ),
  mutant(
    { name: "hubs are asked before the logs are read", focus: "slow news" },
    patch(
      "engine/time/gather-news.ts",
      "await mapConcurrently(toRead,",
      `await Promise.allSettled(subjects.map(({ address }) => lookout.endAfter(address, notBefore)));
    await mapConcurrently(toRead,`,
    ),
    patch(
      "engine/time/gather-news.ts",
      "endAfter(address, afterLogs)",
      "endAfter(address, notBefore)",
    ),
  ),
  mutant(
    "a silent sender is left out of the minimum",
    patch(
      LANE,
      "of this.#senders.values()) {",
      `of this.#senders.values()) {
      if (concededMs > -Infinity && [...this.#senders.values()].some((s) => !s.concededMs)) continue;`,
    ),
  ),
  mutant(
    "a join's silent input is left out of the minimum",
    patch(
      "engine/steps/concessions.ts",
      "input.news?.forecast.concessionAt(node, port)",
      "Infinity",
    ),
  ),
  mutant("a wake gives the others no fresh idle timeout", patch(NEWS, "wake?.watermarkMs ??", "")),
  mutant(
    "a wake gives a join's other input no fresh idle timeout",
    patch("engine/time/forecast.ts", "return this.#news.capOf(", "return Infinity || ("),
  ),
  mutant(
    "a partition's first event is no wake",
    patch(SOURCE, "before.latestMs === -Infinity ? -Infinity :", ""),
  ),
  mutant(
    "a mark counts before its chunks",
    patch(LANE, "|| !this.#hasChunksOf(sender)) return", ") return"),
  ),
  mutant(
    { name: "a mark is never read from a log", focus: "no idleness" },
    patch(LANE, "Math.max(progress.watermarkMs, news.mark.watermarkMs)", "progress.watermarkMs"),
  ),
  mutant(
    { name: "a lost chunk holds its mark back for ever", focus: "lost chunks" },
    patch(LANE, "|| areLost", ""),
  ),
  mutant(
    "a partition that was added is never waited for",
    patch(
      "engine/shuffle/input.ts",
      "channel.fromStages.flatMap((from) => heardFromAll(state, manifest, from))",
      `channel.fromStages.flatMap((from) =>
        heardFromAll(state, manifest, from).slice(0, stageIn(manifest, from).partitionsAtStart))`,
    ),
  ),
  mutant(
    "idle time counts past the ask",
    patch("engine/batch/batch-run.ts", "input.news?.news.askedAtMs", "input.batch.batchTimeMs"),
  ),
  mutant(
    "idle time counts again after a shuffle",
    patch(RUNNER, "isIdle ? inputMs : this.watermarkMs", "this.watermarkMs"),
  ),
  mutant("idle time runs past the last row", patch(RUNNER, "this.#idleUntil(", "this.#advance(")),
  mutant(
    { name: "a step with rows to emit claims to be silent", focus: "two shuffles" },
    patch(RUNNER, "!operator.onlyForgets", "false"),
  ),
  mutant(
    { name: "a claim outlives its sender's later records", focus: "quiet spells" },
    patch(LANE, "if (sender.hasOutrun) sender.concededMs = undefined;", ""),
    patch(LANE, "sender.hasOutrun ? undefined :", ""),
  ),
];
