import type { SeededRandom } from "./world/random.js";
import type { Kills } from "./workload.js";

/** Events are sent, and most runs inject faults, for this long. Then the work must finish. */
export const FAULTY_MS = 60_000;
export const DAY_MS = 86_400_000;

/** What can happen to one request. */
export const REQUEST_FAULTS = [
  "crash before an effect",
  "crash after an effect",
  "throttled request",
  "lost response",
  "request repeated by the SDK",
  "request that lands after it failed",
  "request that lands after its retry",
  "slow request",
  "paused process",
] as const;

/** What can happen to the system. */
export const SYSTEM_FAULTS = [
  "outage",
  "app outage",
  "stalled source",
  "rival writer",
  "moved partition",
  "extra tick",
  "skipped batch",
  "host checkpoint moved back",
  "expiry",
  "compaction",
  "added partition",
  "clock skew",
  "deployment",
  "reset",
  "damage",
] as const;

export type RequestFault = (typeof REQUEST_FAULTS)[number];
export type SystemFault = (typeof SYSTEM_FAULTS)[number];

/** Requests are sorted into these, so that a run can aim its faults at one part of the protocol. */
export const TARGETS = [
  "append",
  "roll",
  "checkpoint",
  "manifest",
  "claim",
  "sink",
  "hub",
  "read",
] as const;
export type Target = (typeof TARGETS)[number] | "log read";

export const SHAPES = [
  "stateless",
  "totals",
  "windows",
  "hopping",
  "sessions",
  "dedupe",
  "timers",
  "chained",
  "join",
  "windows into join",
  "two hubs",
] as const;
/** Those of the second series of seeds. */
export type Shape = (typeof SHAPES)[number] | "changes" | "inOrder" | "lag";

/** How the pipeline of shape "changes" is made. */
export interface Feed {
  /** Then times and deletes are known only from the envelopes, and must travel with the records. */
  readonly isDebezium: boolean;
  readonly hasDecimals: boolean;
  /** Otherwise one aggregate is the user's own, and a group is merged afresh from its rows. */
  readonly canRetract: boolean;
  /** Whether groups of one size have one row key, so that keys pass between results and shards. */
  readonly sharesRowKeys: boolean;
}

export const TIMED_SHAPES: readonly Shape[] = SHAPES.filter(
  (shape) => shape !== "stateless" && shape !== "totals",
);
export const TWO_HUB_SHAPES: readonly Shape[] = ["join", "windows into join", "two hubs"];

export type Scenario = ReturnType<typeof anyScenario>;

/** Each seed turns on its own subset of the faults: with all on at once, some would mask others. */
export function anyScenario(
  random: SeededRandom,
  shape: Shape,
  share: number = random.pick([0.15, 0.3, 0.6]),
) {
  const systemFaults = SYSTEM_FAULTS.filter((fault) =>
    random.chance(fault === "rival writer" ? 0.6 : share),
  );
  const hasTwoHubs = TWO_HUB_SHAPES.includes(shape);
  const isShuffled =
    hasTwoHubs || shape === "chained" || (shape !== "stateless" && random.chance(0.5));
  const emits: Partial<Record<Shape, ("append" | "update" | "complete" | "changes")[]>> = {
    changes: ["changes"],
    totals: ["update", "complete"],
    windows: ["append", "append", "update"],
    hopping: ["append", "append", "update"],
  };
  const emit = random.pick(emits[shape] ?? ["append"]);
  const usesEventTime = [...TIMED_SHAPES, "inOrder", "lag"].includes(shape);
  return {
    shape,
    isShuffled,
    emit,
    sink: emit === "complete" ? "blob" : random.pick(["table", "table", "table", "hub"]),
    feed: undefined as Feed | undefined,
    /** Event times often share a millisecond, and differ in finer digits. */
    hasFinerDigits: false as boolean,
    hubs: hasTwoHubs ? ["left", "right"] : ["events"],
    partitions: random.pick(
      hasTwoHubs ? [1, 1, 1, 1, 2] : isShuffled ? [1, 2, 2] : [1, 1, 2],
    ) as number,
    shufflePartitions: random.pick([1, 1, 2]),
    /** Whether chained windows have no shuffle between them. */
    isOneStage: false as boolean,
    /** Each event becomes several records, of which all are archived and one goes on. */
    fansOut: random.chance(0.1),
    /** Each result is copied many times on its way, so a receiver has less room than its senders. */
    swellsResults: false as boolean,
    /** Every event goes through `mapAsync`, whose calls take time or also fail. */
    calls: (random.chance(0.1) ? "flaky" : "none") as "none" | "slow" | "flaky",
    /** All events have one key, and their times are close. */
    hasHotKey: false as boolean,
    /** The event whose callback ends the process every time, by the order in which they are sent. */
    deadly: undefined as { readonly index: number; readonly kills: Kills } | undefined,
    events: random.between(2, random.pick(isShuffled ? [4, 4, 10] : [5, 8, 16])),
    /** Two of these do not fit in one shuffle chunk. */
    hasLargeEvents: isShuffled && random.chance(0.3),
    traffic: "scattered" as "scattered" | "quiet spell" | "runaway",
    /** Event times start an hour back, and run on at their own pace. */
    isReplay: random.chance(0.15),
    /** A partition that is always empty, or a hub that stays quiet after the quiet spell. */
    mute: "nothing" as "nothing" | "partition 1" | "left" | "right",
    /** How many events after the quiet spell the last partition sleeps through. */
    oversleeps: 0 as number,
    /** Between the events of a burst. */
    gapMs: random.pick([0, 50, 300, 1000, 2500]),
    faultAtWake: undefined as SystemFault | undefined,

    log: random.pick(["events", "events", "offsets"]),
    triggerIntervalMs: random.pick([0, 0, 4000, 15_000]),
    tickIntervalMs: random.pick([5000, 10_000, 10_000]),
    maxBatchEvents: random.pick([1, 3, 100, 100]),
    maxBatchBytes: random.pick([150, 1e6, 1e6, 1e6]),
    /** A row counts for over 200, so the small ones cut batches, split chunks and pause steps. */
    maxStepBytes: random.chance(0.3) ? random.pick([1, 1, 700, 1500]) : 1e7,
    retentionMs: random.pick([0, 0, 15_000, DAY_MS]),
    maxStateBytes: 1e8 as number,
    hubRetentionMs: DAY_MS as number,
    sinkTimeoutMs: random.pick([4000, 300_000]),
    onDataLoss: random.pick(["halt", "continue"]),
    watermarkDelayMs: random.pick<number>([0, 3000]),
    idleTimeoutMs: random.chance(usesEventTime ? 0.4 : 0.1)
      ? random.pick([3000, 8000, 20_000])
      : Infinity,
    limits: {
      maxAppendBytes: random.pick([3200, 4e6, 4e6]),
      rollRecords: random.pick([1, 2, 4, 500]),
      rollAfterMs: random.pick([20_000, 1e7, 1e7]),
      /** One or two cells. */
      upgradeBytes: 250,
    },

    /** False on the Basic tier, where events come only by the trigger. */
    canFetch: true as boolean,
    /** How long an invocation waits for a hold to end. */
    holdWaitMs: random.pick([0, 2000, 30_000]),
    /** The tick marks a last batch as delivered only after two minutes, and few runs wait so long. */
    awaitsLastMarks: random.chance(0.03),
    instances: random.pick([1, 2, 2, 3, 3]),
    /** Claims spare writers most races, and the log must be right without them. */
    claims: random.pick(["heeded", "off"]),
    /** Otherwise one instance has each tick. */
    ticksEverywhere: false as boolean,
    /** Nothing goes wrong, unless an event kills. */
    isFaultless: false as boolean,
    faultyMs: FAULTY_MS as number,
    latencyMs: random.pick([10, 100, 400]),
    maxSkewMs: systemFaults.includes("clock skew") ? random.pick([1000, 20_000]) : 0,
    requestFaults: REQUEST_FAULTS.filter(() => random.chance(share + 0.1)),
    faultRate: random.pick<number>([0.005, 0.02, 0.06]),
    target: random.pick<Target>(TARGETS),
    targetFaultRate: random.pick<number>([0.05, 0.15, 0.35]),
    systemFaults,
  } as const;
}
