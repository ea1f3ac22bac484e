// All that a seed decides. The system's scheduler decides the rest, so no two runs are the same.
import { createHash } from "node:crypto";
import { HUB_FAULTS, type HubFaultKind } from "./hub-proxy.js";
import type { Payment } from "./judge.js";
import type { WriteKind } from "./traffic.js";

export const INSTANCES = 3;
export const PARTITIONS = 4;
export const OWNERSHIP_SECONDS = 4;
/** Shorter than a pause or a takeover, so that a stuck partition could be taken for an idle one. */
export const IDLE_TIMEOUT_MS = 3000;
export const WINDOW_MS = 1000;
const ACCOUNTS = 16;
const HUB_FAULT_KINDS = Object.keys(HUB_FAULTS) as HubFaultKind[];
/** Longer than the SDK waits for an answer, so that what was held up lands beside its retry. */
const LONG_STALL_MS = 11_000;

export interface Size {
  readonly events: number;
  readonly kills: number;
  readonly pauses: number;
  readonly hubFaults: number;
  readonly quietSpells: number;
  /** The fastest that events are sent. Sending also waits for each signal to land. */
  readonly eventsPerSecond: number;
  /** Logged with each event, in each stage. A shorter run needs more to make its logs roll. */
  readonly ballastBytes: number;
}

export const FULL: Size = {
  events: 200_000,
  kills: 32,
  pauses: 10,
  hubFaults: 6,
  quietSpells: 2,
  eventsPerSecond: 1200,
  ballastBytes: 1024,
};
export const SHORT: Size = {
  events: 20_000,
  kills: 4,
  pauses: 1,
  hubFaults: 3,
  quietSpells: 1,
  eventsPerSecond: 1200,
  ballastBytes: 4096,
};

/** A signal for whichever instance next makes a write of some kind, while it awaits the answer. */
export interface Strike {
  readonly signal: "SIGKILL" | "SIGSTOP";
  readonly write: WriteKind;
  /** The write never lands, has just landed, or lands once others have had time to move on. */
  readonly moment: "before" | "after" | "late";
  /** How long a pause lasts at least, and how long a dead instance's late write is held. */
  readonly holdMs: number;
}

export interface HubStrike {
  readonly kind: HubFaultKind;
  /** Whether one instance keeps its connections, so that its tick sees the others' backlogs. */
  readonly sparesOne: boolean;
  readonly durationMs: number;
}

/** Nothing is sent until every partition is idle. Then comes an outage, and then a burst. */
export interface QuietSpell {
  /** Every instance is dead, or none can reach the hub. */
  readonly outage: "app" | "hub";
  readonly outageMs: number;
  /** Sent evenly during the outage. */
  readonly backlog: readonly Payment[];
  /** Sent as the outage ends, all at once, to one partition after another. */
  readonly burst: readonly Payment[];
}

export interface Round {
  /** The strike is armed between these two, so there is always work left for it to land on. */
  readonly lead: readonly Payment[];
  readonly rest: readonly Payment[];
  readonly strike: Strike;
  /** For so long, storage refuses one instance everything. This outlasts the SDKs' retries. */
  readonly outageMs: number;
  readonly hubStrike: HubStrike | undefined;
  /** Follows the round. */
  readonly quietSpell: QuietSpell | undefined;
}

export interface Scenario {
  readonly seed: number;
  readonly size: Size;
  readonly rounds: readonly Round[];
  /** Sent once the faults have stopped, so that every partition gets a last host checkpoint. */
  readonly closing: readonly Payment[];
  readonly payments: readonly Payment[];
}

/** Numbers from 0 up to 1. Streams with different names are independent. */
export function randomStream(seed: number, name: string): () => number {
  let drawn = 0;
  return () =>
    createHash("sha256").update(`${seed}/${name}/${drawn++}`).digest().readUInt32BE() / 2 ** 32;
}

export function scenarioOf(seed: number, size: Size): Scenario {
  const random = randomStream(seed, "scenario");
  const below = (limit: number): number => Math.floor(random() * limit);
  const payments = Array.from({ length: size.events }, (_, number) => ({
    number,
    account: `account-${below(ACCOUNTS)}`,
    amount: 1 + below(1e9),
  }));

  // Kinds and moments take turns, so that the full run has every pairing, whatever the seed.
  // The short run gets the sharpest: a commit left undelivered, and a table write that lands late.
  const strikes = (signal: Strike["signal"], count: number, moments: Strike["moment"][]) =>
    Array.from({ length: count }, (_, i) => ({
      signal,
      write: (["log", "table", "blob"] as const)[i % 3]!,
      moment: moments[((i % 3) + Math.floor(i / 3)) % moments.length]!,
      holdMs: (OWNERSHIP_SECONDS + 2) * 1000 + below(3000),
    }));
  const shuffled = [
    ...strikes("SIGKILL", size.kills, ["after", "late", "before"]),
    ...strikes("SIGSTOP", size.pauses, ["after", "late"]),
  ]
    .map((strike) => ({ strike, rank: random() }))
    .sort((a, b) => a.rank - b.rank);

  /** The rounds that get one of `count` things, evenly spread. */
  const spread = (count: number): number[] =>
    Array.from({ length: count }, (_, n) => Math.floor(((n + 0.5) * shuffled.length) / count));
  const hubStrike = (n: number): HubStrike => {
    const kind = HUB_FAULT_KINDS[n % HUB_FAULT_KINDS.length]!;
    const isLong = kind === "stall" && n >= HUB_FAULT_KINDS.length;
    const durationMs = isLong ? LONG_STALL_MS : IDLE_TIMEOUT_MS + 500 + below(1000);
    return { kind, sparesOne: n % 2 === 1, durationMs: kind === "cut" ? 0 : durationMs };
  };

  const perRound = Math.floor((size.events - 400) / (shuffled.length + size.quietSpells));
  let dealt = 0;
  const deal = (count: number): Payment[] => payments.slice(dealt, (dealt += count));
  const quietSpell = (n: number): QuietSpell => ({
    outage: n % 2 === 0 ? "app" : "hub",
    outageMs: IDLE_TIMEOUT_MS + 1000 + below(1000),
    backlog: deal(Math.floor(perRound / 2)),
    burst: deal(Math.ceil(perRound / 2)),
  });
  const rounds = shuffled.map(({ strike }, i) => {
    const armedAt = Math.floor(perRound * (0.2 + 0.4 * random()));
    const [nthHubStrike, nthSpell] = [
      spread(size.hubFaults).indexOf(i),
      spread(size.quietSpells).indexOf(i),
    ];
    return {
      lead: deal(armedAt),
      rest: deal(perRound - armedAt),
      strike,
      outageMs: i % 4 === 1 ? 1000 + below(1500) : 0,
      hubStrike: nthHubStrike < 0 ? undefined : hubStrike(nthHubStrike),
      quietSpell: nthSpell < 0 ? undefined : quietSpell(nthSpell),
    };
  });
  return { seed, size, rounds, closing: payments.slice(dealt), payments };
}
