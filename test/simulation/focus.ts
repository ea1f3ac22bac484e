import type { Scenario } from "./scenario.js";

const isTight = ({ maxStepBytes }: Scenario): boolean => maxStepBytes < 1e6;

/** Kinds of seed. A sweep can pass over all others, which costs almost nothing. */
export const FOCUSES = {
  any: () => true,
  "racing rolls": (s) =>
    s.claims === "off" && s.instances === 3 && s.limits.rollRecords === 1 && s.retentionMs === 0,
  "racing checkpoints": (s) =>
    s.claims === "off" && s.instances === 3 && s.target === "checkpoint" && s.retentionMs === 0,
  "racing sinks": (s) =>
    s.claims === "off" && s.instances === 3 && s.target === "sink" && s.emit !== "append",
  dedupe: (s) => s.shape === "dedupe",
  deployments: (s) => s.systemFaults.includes("deployment") && s.instances > 1,
  "shuffled resets": (s) => s.isShuffled && s.systemFaults.includes("reset"),
  "lost chunks": (s) =>
    s.isShuffled &&
    s.systemFaults.includes("expiry") &&
    s.idleTimeoutMs < Infinity &&
    s.emit === "append",
  "quiet spells": (s) => s.traffic === "quiet spell",
  "slow news": (s) => s.target === "log read",
  "two shuffles": (s) =>
    ["chained", "windows into join"].includes(s.shape) &&
    !s.isOneStage &&
    s.idleTimeoutMs < Infinity,
  "no idleness": (s) =>
    s.isShuffled && s.shufflePartitions > 1 && s.idleTimeoutMs === Infinity && s.emit === "append",
  runaways: (s) => s.traffic === "runaway",
  backfills: (s) => s.traffic === "runaway" && s.events > 10,
  "tight bounds": isTight,
  "split chunks": (s) => s.swellsResults,
  "hot keys": (s) => s.hasHotKey,
  "one stage": (s) => s.isOneStage,
  calls: (s) => s.calls !== "none",
  "ticking fleets": (s) => s.isFaultless && s.deadly === undefined,
  "deadly work": (s) => s.deadly !== undefined,
  changes: (s) => s.shape === "changes",
  "racing deletes": (s) => s.shape === "changes" && s.claims === "off" && s.target === "sink",
  order: (s) => s.shape === "inOrder" || s.shape === "lag",
  "crash loops": (s) => s.targetFaultRate > 0.9,
} satisfies Record<string, (scenario: Scenario) => boolean>;

export type Focus = keyof typeof FOCUSES;
