import type { Count } from "../coverage.js";
import type { Scenario } from "../scenario.js";
import { type HubHistory, isShuffle } from "./hub-history.js";
import type { ShardLedger } from "./shard-ledger.js";
import { type Batch, type Body, chunkIn, eventsIn, type Summary } from "./stored-format.js";
import { violated } from "./violation.js";

function broken(shard: ShardLedger, problem: string): never {
  violated("2 Every event once", `${shard.label}: ${problem}`);
}

/** Holds each record against what the hub was given: every event is taken once, and in order. */
export class InputChecker {
  constructor(
    private readonly history: HubHistory,
    private readonly log: Scenario["log"],
    private readonly count: Count,
  ) {}

  started(shard: ShardLedger): void {
    const before = this.history.of(shard.stage, shard.partition).slice(0, shard.head.position + 1);
    const skipped = before.findIndex(({ gone, body }) =>
      isShuffle(shard.stage) ? chunkIn(body).from.generation === shard.generation : !gone,
    );
    if (skipped !== -1) broken(shard, `it starts after event ${skipped}`);
  }

  /** `evaluated` is what a source's batch shows, in its outputs, that it has taken. */
  recorded(shard: ShardLedger, { head }: Summary, body: Body, evaluated?: number[]): void {
    const { batch } = body;
    const events = this.history.of(shard.stage, shard.partition);
    const logged = eventsIn(body.events).map(([sequence, bytes]) => {
      if (events[sequence] && bytes.equals(events[sequence].body)) return sequence;
      return broken(shard, `it logged other bytes than event ${sequence} has`);
    });
    if (head.position < shard.head.position) broken(shard, "its position went back");
    if (head.position >= events.length) broken(shard, "its position is past the hub's end");
    if (batch === undefined) {
      this.#checkAdmitted(shard, head.position, logged, undefined);
      if (head.evaluatedThrough !== shard.head.evaluatedThrough) {
        broken(shard, "events count as evaluated without a batch");
      }
      if (logged.length > 0) this.count("events logged to wait for the interval");
      shard.waiting.push(...logged);
      return;
    }

    if (batch.fromSequenceNumber !== shard.head.evaluatedThrough + 1) {
      broken(shard, `batch ${head.batchId} starts at event ${batch.fromSequenceNumber}`);
    }
    const firstNew = (batch.lost?.through ?? shard.head.position) + 1;
    const inRange = Array.from({ length: head.position - firstNew + 1 }, (_, i) => firstNew + i);
    const isLeft = (sequence: number): boolean => sequence > head.evaluatedThrough;
    const taken = evaluated ?? [...shard.waiting, ...inRange].filter((one) => !isLeft(one));
    // What a batch leaves must be in the log, since the position has passed it.
    const left = [...shard.waiting, ...logged].filter(isLeft);
    const all = [...taken, ...left];
    const admitted = all.slice(shard.waiting.length);
    const toLog = this.log === "events" ? admitted : admitted.filter(isLeft);
    const isConsistent =
      taken.length === batch.progress.events &&
      !taken.some(isLeft) &&
      shard.waiting.every((sequence, index) => all[index] === sequence) &&
      String(logged) === String(toLog);
    if (!isConsistent) {
      const had = `[${shard.waiting}] waited and [${logged}] were logged`;
      broken(shard, `batch ${head.batchId} took ${batch.progress.events}, [${taken}], but ${had}`);
    }
    this.#checkAdmitted(shard, head.position, admitted, batch.lost);
    const leastThrough = head.unfinished ? shard.head.evaluatedThrough : head.position;
    if (head.evaluatedThrough < leastThrough || head.evaluatedThrough > head.position) {
      broken(shard, `batch ${head.batchId} ends at event ${head.evaluatedThrough}`);
    }
    shard.waiting = left;
  }

  #checkAdmitted(shard: ShardLedger, through: number, taken: number[], lost: Batch["lost"]): void {
    const events = this.history.of(shard.stage, shard.partition);
    let next = 0;
    for (let sequence = shard.head.position + 1; sequence <= through; sequence++) {
      if (taken[next] === sequence) {
        next++;
        shard.hasTakenAny = true;
        continue;
      }
      const { gone, enqueuedAtMs = Infinity } = events[sequence] ?? {};
      if (!gone) broken(shard, `it passed over event ${sequence}, which the hub holds`);
      if (lost && sequence >= lost.from && sequence <= lost.through) continue;
      // What expires before a new pipeline has read anything was never promised to it.
      if (!shard.hasTakenAny && enqueuedAtMs <= shard.createdAtMs) continue;
      if (gone === "expired") broken(shard, `event ${sequence} expired, and no loss is reported`);
      this.count("compacted event passed over");
    }
    if (next < taken.length) broken(shard, `it took event ${taken[next]} again or out of order`);
  }
}
