import type { SeededRandom } from "./world/random.js";

/** Faults are injected for this long. Then the work must finish. */
export const FAULTY_MS = 60_000;
const DAY_MS = 86_400_000;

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
export const TARGETS = ["append", "roll", "checkpoint", "manifest", "sink", "hub", "read"] as const;
export type Target = (typeof TARGETS)[number];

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
type Shape = (typeof SHAPES)[number];

const TWO_HUB_SHAPES: readonly Shape[] = ["join", "windows into join", "two hubs"];

/** Those with more than one step or hub take much longer to run, so they come up less often. */
const USUAL_SHAPES: readonly Shape[] = [
  ...SHAPES,
  ...SHAPES.filter((shape) => shape !== "chained" && !TWO_HUB_SHAPES.includes(shape)),
  "stateless",
  "totals",
  "join",
];

export type Scenario = ReturnType<typeof anyScenario>;

/** Some races need many things at once, which independent choices would seldom give. */
export function scenarioOf(random: SeededRandom): Scenario {
  if (random.chance(0.15)) return quietSpell(random);
  if (random.chance(0.05)) return runaway(random);
  if (random.chance(0.72)) return anyScenario(random, random.pick(USUAL_SHAPES));
  return random.pick([racingWriters, racingWriters, racingWriters, crowdedChunks, idleSpells])(
    random,
  );
}

/** Three writers on one shard, held up in the middle of a roll or of a write to a sink. */
function racingWriters(random: SeededRandom): Scenario {
  const scenario = anyScenario(random, "totals");
  const target = random.pick(["roll", "checkpoint", "checkpoint", "sink", "sink"]);
  return {
    ...scenario,
    isShuffled: false,
    hasLargeEvents: false,
    partitions: 1,
    events: 10,
    instances: 3,
    triggerIntervalMs: 0,
    retentionMs: 0,
    limits: { ...scenario.limits, rollRecords: target === "sink" ? 500 : 1 },
    requestFaults: ["slow request", "paused process", "request that lands after it failed"],
    target,
    targetFaultRate: 0.35,
    systemFaults: [...new Set([...scenario.systemFaults, "rival writer" as const])],
  };
}

/** Batches that span several windows, and need several chunks. */
function crowdedChunks(random: SeededRandom): Scenario {
  return {
    ...anyScenario(random, "windows"),
    isShuffled: true,
    hasLargeEvents: true,
    partitions: 1,
    shufflePartitions: 1,
    events: 8,
    triggerIntervalMs: 15_000,
    maxBatchEvents: 100,
    maxBatchBytes: 1e6,
    target: "hub",
  };
}

/** Partitions that fall idle and wake, while the others move the watermark on. */
function idleSpells(random: SeededRandom): Scenario {
  const scenario = anyScenario(random, random.pick(["windows", "join"]));
  return { ...scenario, isShuffled: true, events: 8, tickIntervalMs: 5000, idleTimeoutMs: 3000 };
}

/** Every partition falls idle. Then events come, perhaps just as something stops them being read. */
function quietSpell(random: SeededRandom): Scenario {
  const shape = random.pick(SHAPES.filter((one) => one !== "stateless" && one !== "totals"));
  const scenario = anyScenario(random, shape, random.pick([0.05, 0.15]));
  const hasTwoHubs = scenario.hubs.length > 1;
  return {
    ...scenario,
    isShuffled: scenario.isShuffled || random.chance(0.7),
    hasLargeEvents: false,
    partitions: random.pick(hasTwoHubs ? [1, 1, 1, 2, 2, 3] : [1, 2, 2, 2, 3]),
    events: random.between(4, 9),
    traffic: "quiet spell",
    isReplay: random.chance(0.5),
    mute: random.pick(["nothing", "nothing", "partition 1", random.pick(["left", "right"])]),
    faultAtWake: random.pick([undefined, "app outage", "stalled source", "outage"]),
    triggerIntervalMs: random.pick([0, 0, 0, 4000]),
    tickIntervalMs: 5000,
    idleTimeoutMs: random.pick([3000, 8000]),
    limits: { ...scenario.limits, rollRecords: random.pick([4, 500, 500]) },
  };
}

/** One source sends large events far ahead of the others, to receivers that have little room. */
function runaway(random: SeededRandom): Scenario {
  const shape = random.pick(["join", "join", "windows", "chained", "windows into join"]);
  const scenario = anyScenario(random, shape, random.pick([0.05, 0.15]));
  const events = random.between(7, 10);
  const idleTimeoutMs = random.pick([3000, 8000, 20_000, Infinity]);
  return {
    ...(random.chance(0.25) ? onBasicTier(scenario) : scenario),
    isShuffled: true,
    hasLargeEvents: true,
    partitions: scenario.hubs.length > 1 ? 1 : 2,
    shufflePartitions: 1,
    events,
    traffic: "runaway",
    isReplay: true,
    triggerIntervalMs: random.pick([0, 0, 0, 4000]),
    maxBatchEvents: random.pick([1, 3]),
    idleTimeoutMs,
    // There is room for every event, so no hold that comes late can stop a shard.
    maxStateBytes: 3000 + events * (shape.endsWith("join") ? 1400 : 300),
    // A source that is never idle, and has no later event, is waited for until the other lets go.
    hubRetentionMs: idleTimeoutMs === Infinity || random.chance(0.2) ? 60_000 : DAY_MS,
  };
}

/** With nothing to fetch by, a pipeline cannot get over the faults that leave it a gap. */
function onBasicTier(scenario: Scenario): Scenario {
  const leaveGaps: SystemFault[] = ["skipped batch", "expiry", "compaction", "reset", "damage"];
  const systemFaults = scenario.systemFaults.filter((fault) => !leaveGaps.includes(fault));
  return { ...scenario, canFetch: false, log: "events", systemFaults };
}

/** Each seed turns on its own subset of the faults: with all on at once, some would mask others. */
function anyScenario(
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
  const emits: Partial<Record<Shape, ("append" | "update" | "complete")[]>> = {
    totals: ["update", "complete"],
    windows: ["append", "append", "update"],
    hopping: ["append", "append", "update"],
  };
  const emit = random.pick(emits[shape] ?? ["append"]);
  const usesEventTime = shape !== "stateless" && shape !== "totals";
  return {
    shape,
    isShuffled,
    emit,
    sink: emit === "complete" ? "blob" : random.pick(["table", "table", "table", "hub"]),
    hubs: hasTwoHubs ? ["left", "right"] : ["events"],
    partitions: random.pick(
      hasTwoHubs ? [1, 1, 1, 1, 2] : isShuffled ? [1, 2, 2] : [1, 1, 2],
    ) as number,
    shufflePartitions: random.pick([1, 1, 2]),
    events: random.between(2, random.pick(isShuffled ? [4, 4, 10] : [5, 8, 16])),
    /** Two of these do not fit in one shuffle chunk. */
    hasLargeEvents: isShuffled && random.chance(0.3),
    traffic: "scattered" as "scattered" | "quiet spell" | "runaway",
    /** Event times start an hour back, and run on at their own pace. */
    isReplay: random.chance(0.15),
    /** A partition that is always empty, or a hub that stays quiet after the quiet spell. */
    mute: "nothing" as "nothing" | "partition 1" | "left" | "right",
    faultAtWake: undefined as SystemFault | undefined,

    log: random.pick(["events", "events", "offsets"]),
    triggerIntervalMs: random.pick([0, 0, 4000, 15_000]),
    tickIntervalMs: random.pick([5000, 10_000, 10_000]),
    maxBatchEvents: random.pick([1, 3, 100, 100]),
    maxBatchBytes: random.pick([150, 1e6, 1e6, 1e6]),
    retentionMs: random.pick([0, 0, 15_000, DAY_MS]),
    maxStateBytes: 1e8 as number,
    hubRetentionMs: DAY_MS as number,
    sinkTimeoutMs: random.pick([4000, 300_000]),
    onDataLoss: random.pick(["halt", "continue"]),
    watermarkDelayMs: random.pick([0, 3000]),
    idleTimeoutMs: random.chance(usesEventTime ? 0.4 : 0.1)
      ? random.pick([3000, 8000, 20_000])
      : Infinity,
    limits: {
      maxAppendBytes: random.pick([3200, 4e6, 4e6]),
      rollRecords: random.pick([1, 2, 4, 500]),
      rollAfterMs: random.pick([20_000, 1e7, 1e7]),
    },

    /** False on the Basic tier, where events come only by the trigger. */
    canFetch: true as boolean,
    /** How long an invocation waits for a hold to end. */
    holdWaitMs: random.pick([0, 2000, 30_000]),
    /** The tick marks a last batch as delivered only after two minutes, and few runs wait so long. */
    awaitsLastMarks: random.chance(0.03),
    instances: random.pick([1, 2, 2, 3, 3]),
    latencyMs: random.pick([10, 100, 400]),
    maxSkewMs: systemFaults.includes("clock skew") ? random.pick([1000, 20_000]) : 0,
    requestFaults: REQUEST_FAULTS.filter(() => random.chance(share + 0.1)),
    faultRate: random.pick([0.005, 0.02, 0.06]),
    target: random.pick(TARGETS),
    targetFaultRate: random.pick([0.05, 0.15, 0.35]),
    systemFaults,
  } as const;
}
