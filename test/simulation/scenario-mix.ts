import {
  anyScenario,
  DAY_MS,
  type Scenario,
  type Shape,
  SHAPES,
  type SystemFault,
  TIMED_SHAPES,
  TWO_HUB_SHAPES,
} from "./scenario.js";
import type { SeededRandom } from "./world/random.js";

/** Those with more than one step or hub take much longer to run, so they come up less often. */
const USUAL_SHAPES: readonly Shape[] = [
  ...SHAPES,
  ...SHAPES.filter((shape) => shape !== "chained" && !TWO_HUB_SHAPES.includes(shape)),
  "stateless",
  "totals",
  "join",
];

/** Some races need many things at once, which independent choices would seldom give. */
export function firstScenario(random: SeededRandom): Scenario {
  if (random.chance(0.15)) return quietSpell(random);
  if (random.chance(0.05)) return runaway(random);
  if (random.chance(0.03)) return slowNews(random);
  if (random.chance(0.015)) return slowMiddle(random);
  if (random.chance(0.005)) return backfill(random);
  if (random.chance(0.09)) return tightBounds(random);
  if (random.chance(0.04)) return tickingFleet(random);
  if (random.chance(0.025)) return deadlyWork(random);
  if (random.chance(0.008)) return crashLoop(random);
  if (random.chance(0.72)) return anyScenario(random, random.pick(USUAL_SHAPES));
  return random.pick([racingWriters, racingWriters, racingWriters, crowdedChunks, idleSpells])(
    random,
  );
}

/** The mix of the second series of seeds. */
export function changesOrOrder(random: SeededRandom): Scenario {
  const scenario = random.chance(0.55) ? changeFeed(random) : disorder(random);
  if (random.chance(0.15)) return cramped(scenario, random);
  if (scenario.target !== "sink" && random.chance(0.08)) return withDeadlyEvent(scenario, random);
  if (random.chance(0.95)) return scenario;
  return { ...withoutFaults(scenario), instances: 3, claims: "heeded", ticksEverywhere: true };
}

/** Of these steps, only an aggregate of the user's own has a callback that can kill. */
function withDeadlyEvent(scenario: Scenario, random: SeededRandom): Scenario {
  const { feed, events } = scenario;
  const kills = feed && random.chance(0.8) ? "step" : "source";
  return {
    ...(random.chance(0.5) ? withoutFaults(scenario) : scenario),
    feed: feed && { ...feed, canRetract: false },
    // It is likely to replace an earlier version of its row, and to stay the newest.
    deadly: { index: events - random.between(1, 2), kills },
    hasHotKey: true,
    isReplay: true,
    claims: "heeded",
  };
}

/** In half, three writers are held up on their way to the sinks, while rows come and go. */
function changeFeed(random: SeededRandom): Scenario {
  const isRace = random.chance(0.5);
  const scenario = anyScenario(random, "changes", random.pick(isRace ? [0.05] : [0.15, 0.3]));
  const feed: Scenario = {
    ...scenario,
    sink: "table",
    feed: {
      isDebezium: random.chance(0.3),
      hasDecimals: random.chance(0.4),
      canRetract: random.chance(0.5),
      sharesRowKeys: random.chance(0.5),
    },
    hasFinerDigits: random.chance(0.7),
    isShuffled: random.chance(isRace ? 0.3 : 0.9),
    shufflePartitions: random.pick([1, 2]),
    events: random.between(4, 10),
  };
  if (!isRace) return feed;
  return {
    ...feed,
    partitions: 1,
    events: 12,
    isReplay: true,
    instances: 3,
    claims: random.pick(["off", "off", "off", "heeded"]),
    triggerIntervalMs: 0,
    limits: { ...feed.limits, rollRecords: 500 },
    requestFaults: ["slow request", "paused process", "request that lands after it failed"],
    target: "sink",
    targetFaultRate: 0.35,
    systemFaults: [...new Set([...feed.systemFaults, "rival writer" as const])],
  };
}

/** Events that are close in time, and out of order. */
function disorder(random: SeededRandom): Scenario {
  const shape = random.pick(["inOrder", "lag", "lag"]);
  const scenario = random.chance(0.2) ? quietSpell(random, shape) : anyScenario(random, shape);
  return {
    ...scenario,
    hasFinerDigits: true,
    watermarkDelayMs: random.pick([0, 3000, 9000, 9000]),
    hasHotKey: random.chance(0.4),
    isShuffled: random.chance(0.85),
    events: random.between(4, 12),
  };
}

/** Much falls due at once, or one event meets many, in batches that have room for very little. */
function tightBounds(random: SeededRandom): Scenario {
  const shape = random.pick(["join", "join", "chained", "chained", "timers", random.pick(SHAPES)]);
  const scenario = anyScenario(random, shape, random.pick([0.05, 0.15]));
  if (!scenario.isShuffled || shape === "chained" || random.chance(0.5))
    return cramped(scenario, random);
  // Senders have room for a whole chunk, and receivers for a part of it.
  return {
    ...cramped(scenario, random),
    fansOut: false,
    swellsResults: true,
    shufflePartitions: 1,
    triggerIntervalMs: 15_000,
    maxStepBytes: 4000,
  };
}

function cramped(scenario: Scenario, random: SeededRandom): Scenario {
  const { shape } = scenario;
  return {
    ...(shape === "chained" && random.chance(0.7) ? inOneStage(scenario, random) : scenario),
    events: random.between(5, 9),
    hasLargeEvents: false,
    hasHotKey: shape === "join",
    isReplay: shape === "join" || scenario.isReplay,
    fansOut: random.chance(0.3),
    triggerIntervalMs: random.pick([0, 4000, 15_000]),
    maxBatchEvents: 100,
    maxBatchBytes: 1e6,
    maxStepBytes: random.pick([1, 1, 700, 1500]),
  };
}

/** The outer window has one key, so its stage must have one partition. */
function inOneStage(scenario: Scenario, random: SeededRandom): Scenario {
  const shuffled = { ...scenario, isOneStage: true, shufflePartitions: 1 } as const;
  if (random.chance(0.5)) return shuffled;
  const systemFaults = scenario.systemFaults.filter((fault) => fault !== "added partition");
  return { ...shuffled, isShuffled: false, partitions: 1, systemFaults };
}

function withoutFaults(scenario: Scenario): Scenario {
  return {
    ...scenario,
    isFaultless: true,
    requestFaults: [],
    systemFaults: [],
    faultAtWake: undefined,
    maxSkewMs: 0,
  };
}

/** Every instance ticks, and batches may take many ticks. No work may be done twice. */
function tickingFleet(random: SeededRandom): Scenario {
  return {
    ...withoutFaults(anyScenario(random, random.pick(USUAL_SHAPES))),
    instances: random.between(2, 3),
    claims: "heeded",
    ticksEverywhere: true,
    calls: random.pick(["none", "slow"]),
  };
}

/** One event or timer kills every process that comes to it, with or without other faults. */
function deadlyWork(random: SeededRandom): Scenario {
  const kills = random.pick(["source", "step", "timer"]);
  const shapes = {
    source: USUAL_SHAPES,
    step: ["totals", "windows", "hopping", "sessions", "timers", "chained"],
    timer: ["timers"],
  } as const;
  const scenario = anyScenario(random, random.pick(shapes[kills]), 0.15);
  return {
    ...(random.chance(0.5) ? withoutFaults(scenario) : scenario),
    isShuffled: scenario.isShuffled || kills === "step",
    deadly: { index: random.between(0, scenario.events - 1), kills },
    calls: random.pick(["none", "none", "slow"]),
    claims: "heeded",
    ticksEverywhere: random.chance(0.3),
  };
}

/** Processes die at one point of the protocol, many more times in a row than would blame an event. */
function crashLoop(random: SeededRandom): Scenario {
  return {
    ...anyScenario(random, random.pick(["stateless", "totals", "timers"]), 0),
    partitions: 1,
    claims: "heeded",
    faultyMs: 200_000,
    requestFaults: ["crash before an effect"],
    faultRate: 0,
    target: random.pick(["append", "append", "sink"]),
    targetFaultRate: 0.95,
  };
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
    claims: random.pick(["off", "off", "off", "heeded"]),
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
function quietSpell(random: SeededRandom, shape: Shape = random.pick(TIMED_SHAPES)): Scenario {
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
    oversleeps: random.pick([0, 0, 0, 3]),
    faultAtWake: random.pick([undefined, "app outage", "stalled source", "outage"]),
    triggerIntervalMs: random.pick([0, 0, 0, 4000]),
    tickIntervalMs: 5000,
    idleTimeoutMs: random.pick([3000, 8000]),
    limits: { ...scenario.limits, rollRecords: random.pick([4, 500, 500]) },
  };
}

/** One partition wakes long after the other, perhaps during a slow read of their logs. */
function slowNews(random: SeededRandom): Scenario {
  return {
    ...quietSpell(random, random.pick(["windows", "sessions", "timers"])),
    isShuffled: true,
    partitions: 2,
    shufflePartitions: 1,
    events: 11,
    isReplay: true,
    mute: "nothing",
    oversleeps: random.between(4, 6),
    gapMs: 2000,
    faultAtWake: undefined,
    triggerIntervalMs: 0,
    idleTimeoutMs: 3000,
    latencyMs: 10,
    requestFaults: ["slow request"],
    faultRate: 0.005,
    target: "log read",
    targetFaultRate: 0.35,
    systemFaults: ["extra tick"],
  };
}

/** The sources wake and fall idle again, while their events are held up before a second shuffle. */
function slowMiddle(random: SeededRandom): Scenario {
  return {
    ...quietSpell(random, "chained"),
    partitions: 1,
    shufflePartitions: 2,
    events: 5,
    gapMs: 50,
    faultAtWake: undefined,
    idleTimeoutMs: 3000,
    requestFaults: ["slow request"],
    target: "hub",
    targetFaultRate: 0.35,
  };
}

/** One source sends large events far ahead of the others, to receivers that have little room. */
function runaway(
  random: SeededRandom,
  shape: Shape = random.pick(["join", "join", "windows", "chained", "windows into join"]),
): Scenario {
  const scenario = anyScenario(random, shape, random.pick([0.05, 0.15]));
  const events = random.between(7, 10);
  const idleTimeoutMs = random.pick([3000, 8000, 20_000, Infinity]);
  return {
    ...(random.chance(0.25) ? onBasicTier(scenario) : scenario),
    isShuffled: true,
    hasLargeEvents: true,
    fansOut: false,
    calls: "none",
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

/**
 * The source that runs away has more events than the join has room for, so the run ends only if
 * it is held. A hold is only advice, which faults may make late, so there are none.
 */
function backfill(random: SeededRandom): Scenario {
  return {
    ...runaway(random, "join"),
    events: 36,
    maxStateBytes: 32_000,
    idleTimeoutMs: 20_000,
    hubRetentionMs: DAY_MS,
    maxSkewMs: 0,
    requestFaults: [],
    systemFaults: [],
  };
}

/** With nothing to fetch by, a pipeline cannot get over the faults that leave it a gap. */
function onBasicTier(scenario: Scenario): Scenario {
  const leaveGaps: SystemFault[] = ["skipped batch", "expiry", "compaction", "reset", "damage"];
  const systemFaults = scenario.systemFaults.filter((fault) => !leaveGaps.includes(fault));
  return { ...scenario, canFetch: false, log: "events", systemFaults };
}
