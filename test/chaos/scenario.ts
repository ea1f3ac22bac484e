// All that a seed decides. The system's scheduler decides the rest, so no two runs are the same.
import { createHash } from "node:crypto";
import type { Payment } from "./judge.js";
import type { WriteKind } from "./traffic.js";

export const INSTANCES = 3;
export const PARTITIONS = 4;
export const OWNERSHIP_SECONDS = 4;
const ACCOUNTS = 16;

export interface Size {
  readonly events: number;
  readonly kills: number;
  readonly pauses: number;
  /** The fastest that events are sent. Sending also waits for each signal to land. */
  readonly eventsPerSecond: number;
  /** Logged with each event, in each stage. A shorter run needs more to make its logs roll. */
  readonly ballastBytes: number;
}

export const FULL: Size = {
  events: 200_000,
  kills: 32,
  pauses: 10,
  eventsPerSecond: 1200,
  ballastBytes: 1024,
};
export const SHORT: Size = {
  events: 20_000,
  kills: 4,
  pauses: 1,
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

export interface Round {
  /** The strike is armed between these two, so there is always work left for it to land on. */
  readonly lead: readonly Payment[];
  readonly rest: readonly Payment[];
  readonly strike: Strike;
  /** For so long, storage refuses one instance everything. This outlasts the SDKs' retries. */
  readonly outageMs: number;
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

  const perRound = Math.floor((size.events - 400) / shuffled.length);
  const rounds = shuffled.map(({ strike }, i) => {
    const armedAt = i * perRound + Math.floor(perRound * (0.2 + 0.4 * random()));
    return {
      lead: payments.slice(i * perRound, armedAt),
      rest: payments.slice(armedAt, (i + 1) * perRound),
      strike,
      outageMs: i % 4 === 1 ? 1000 + below(1500) : 0,
    };
  });
  return { seed, size, rounds, closing: payments.slice(rounds.length * perRound), payments };
}
