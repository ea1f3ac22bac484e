import type { Count } from "../coverage.js";
import type { Scenario } from "../scenario.js";
import { cursorsAround } from "./cursor.js";
import type { ShardLedger } from "./shard-ledger.js";
import { keyOf, nameOf, type Output, type SinkChecker } from "./sink-checker.js";
import type { Batch, Claim, Head, Summary } from "./stored-format.js";
import { violated } from "./violation.js";

const MAX_RESTARTS = 10;
/** Enough to read a claim and then write one. */
const CLAIM_TAKES_MS = 1000;

/** Deadly work is soon found, and while nothing goes wrong no work is done twice. */
export class ProgressChecker {
  readonly #forbidsRepeats: boolean;
  /** By generation, since each must find the deadly work for itself. */
  readonly #kills = new Map<number, number>();
  /** Who first sent each output. */
  readonly #senders = new Map<string, string>();
  /** By blob. */
  readonly #claims = new Map<string, Claim>();
  /** By `<blob> <batch>`: when each writer first claimed it, earliest first. */
  readonly #claimedAtMs = new Map<string, Map<string, number>>();
  /** By `<stage>/<partition>`: when each process was last invoked. */
  readonly #invokedAtMs = new Map<string, Map<string, number>>();
  /** An invocation that finds its shard busy claims nothing for this long. */
  readonly #unclaimedMs: number;

  constructor(
    { isFaultless, claims, deadly, tickIntervalMs }: Scenario,
    private readonly sinks: SinkChecker,
    private readonly count: Count,
  ) {
    this.#forbidsRepeats = isFaultless && claims === "heeded" && deadly === undefined;
    this.#unclaimedMs = tickIntervalMs / 4;
  }

  invoked(shard: string, process: string, nowMs: number): void {
    this.#invokedAtMs.set(shard, (this.#invokedAtMs.get(shard) ?? new Map()).set(process, nowMs));
  }

  /** Call for each process that deadly work ends while nothing else is going wrong. */
  killed(generation: number): void {
    const kills = (this.#kills.get(generation) ?? 0) + 1;
    this.#kills.set(generation, kills);
    if (kills > MAX_RESTARTS)
      violated("11 Progress", `the same work has killed ${kills} processes`);
  }

  /**
   * The log had no room for a record, since another came first. Only batches are claimed, so a
   * record of another kind may still come between a batch's evaluation and its commit.
   */
  overtaken({ kind, head }: Summary, shard: ShardLedger, writer: string): void {
    if (!this.#forbidsRepeats || kind !== "batch" || shard.head.batchId < head.batchId) return;
    if (this.#racedBeforeClaiming(shard, head.batchId)) return;
    violated(
      "No work is done twice",
      `${writer} evaluated batch ${head.batchId} of ${shard.label} in vain`,
    );
  }

  /** One delivery may send a keyed row again, but only after the sink has refused it. */
  sent(output: Output, sender: string): void {
    if (!this.#forbidsRepeats) return;
    const first = this.#senders.get(keyOf(output)) ?? sender;
    this.#senders.set(keyOf(output), first);
    if (first === sender && this.sinks.undelivered([output])) return;
    violated("No work is done twice", `${sender} sent ${nameOf(output)}, as ${first} had done`);
  }

  claimed(blob: string, claim: Claim, writer: string, nowMs: number): void {
    const times = this.#claimedAtMs.get(`${blob} ${claim.batchId}`) ?? new Map<string, number>();
    this.#claimedAtMs.set(
      `${blob} ${claim.batchId}`,
      times.set(writer, times.get(writer) ?? nowMs),
    );
    const before = this.#claims.get(blob);
    this.#claims.set(blob, claim);
    if (claim.doing !== "evaluating" && claim.doing !== "delivering") return;
    if (before?.holder === claim.holder) {
      if (before.batchId === claim.batchId && before.doing === claim.doing)
        this.count("claim renewed");
    } else if (before?.batchId === claim.batchId && before.doing === claim.doing) {
      this.count("claim taken over");
    }
  }

  /** Counts the ways in which a batch can stop short. The other checkers judge what comes of them. */
  committed(shard: ShardLedger, head: Head, batch: Batch): void {
    const paused = head.unfinished ?? [];
    if (head.evaluatedThrough < head.position) this.count("batch left events waiting");
    if (cursorsAround(shard, batch).after) this.count("batch ended within a chunk");
    if (paused.length > 0) this.count("step paused");
    if (paused.includes("join")) this.count("join paused");
    if (paused.includes("inner") && batch.changes.some(({ step }) => step === "outer")) {
      this.count("step paused before another in its stage");
    }
    if (this.#forbidsRepeats) this.count("batch among ticking instances");
  }

  /** The known race: an invocation began without a claim, just as another writer had taken one. */
  #racedBeforeClaiming({ label, stage, partition }: ShardLedger, batchId: number): boolean {
    const claims =
      this.#claimedAtMs.get(`sim/${label}/claim ${batchId}`) ?? new Map<string, number>();
    const [first, firstAtMs = Infinity] = [...claims][0] ?? [];
    return [...(this.#invokedAtMs.get(`${stage}/${partition}`) ?? [])].some(([process, atMs]) => {
      const lateAtMs = atMs + this.#unclaimedMs;
      const wasUnclaimed = (claims.get(process) ?? Infinity) >= lateAtMs;
      return process !== first && wasUnclaimed && firstAtMs < lateAtMs + CLAIM_TAKES_MS;
    });
  }
}
