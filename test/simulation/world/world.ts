import { MemoryBlobStore } from "../../../src/testing/memory-blob-store.js";
import { MemoryHub } from "../../../src/testing/memory-hub.js";
import { MemoryTableStore } from "../../../src/testing/memory-table-store.js";
import { Checkers } from "../checkers/checkers.js";
import { isShuffle } from "../checkers/hub-history.js";
import type { Version } from "../checkers/sink-checker.js";
import type { Count, Counts } from "../coverage.js";
import type { Scenario, SystemFault } from "../scenario.js";
import type { Reading } from "../workload.js";
import type { Damage } from "./damage.js";
import type { SeededRandom } from "./random.js";
import { Scheduler, START_MS } from "./scheduler.js";

export type Service = "log" | "output" | "table" | "hub";

/** All that outlives a process: time, the services, and the checkers that watch them. */
export class World {
  readonly scheduler = new Scheduler();
  readonly counts: Counts = {};
  readonly checkers: Checkers;
  readonly blobs = {
    log: new MemoryBlobStore(this.scheduler),
    output: new MemoryBlobStore(this.scheduler),
  };
  readonly table = new MemoryTableStore();
  /** By `<stage>/<partition>`: the last batch that the service behind the user's own sink took. */
  readonly posted = new Map<string, Version>();
  readonly outageEndsAtMs: Partial<Record<Service, number>> = {};
  /** By `<hub>/<partition>`: until then, it cannot write to its archive. */
  readonly stallEndsAtMs = new Map<string, number>();
  /** By blob name. */
  readonly damage = new Map<string, Damage>();
  isFaulty = true;
  /** When the last pause ends and the last stray request lands. */
  calmAtMs = 0;
  lastWriteAtMs = 0;
  /** When an event or a timer last killed a process. */
  killedAtMs = 0;
  failure: unknown;
  onEnqueued: (stage: string, partition: string) => void = () => undefined;
  readonly #hubs = new Map<string, MemoryHub>();
  #tokens = 0;

  constructor(
    readonly scenario: Scenario,
    readonly random: SeededRandom,
    /** Absent unless the run is traced, since tracing takes time. */
    readonly trace: string[] | undefined,
  ) {
    this.checkers = new Checkers(scenario, this.count);
  }

  readonly count: Count = (what) => void (this.counts[what] = (this.counts[what] ?? 0) + 1);

  readonly fail = (error: unknown): void => {
    this.failure ??= error;
    this.scheduler.stop();
  };

  /** For checks made while the engine is on the stack, where it would catch what they throw. */
  check(run: () => void): void {
    try {
      run();
    } catch (error) {
      this.fail(error);
    }
  }

  note(who: string, what: string): void {
    if (this.trace === undefined || this.failure !== undefined) return;
    const seconds = ((this.scheduler.nowMs - START_MS) / 1000).toFixed(3);
    this.trace.push(`${seconds.padStart(8)} ${who.padEnd(9)} ${what}`);
  }

  mayInject(fault: SystemFault): boolean {
    return this.isFaulty && this.scenario.systemFaults.includes(fault);
  }

  injected(fault: SystemFault, detail: string): void {
    this.count(fault);
    this.note("FAULT", `${fault}: ${detail}`);
  }

  unsettleFor(ms: number): void {
    this.calmAtMs = Math.max(this.calmAtMs, this.scheduler.nowMs + ms);
  }

  /** Unique, and in no order. */
  token(): string {
    const digits = (value: number) => value.toString(16).padStart(8, "0");
    return digits(this.random.between(0, 2 ** 30)) + digits(++this.#tokens);
  }

  hub(stage: string): MemoryHub {
    const { partitions, shufflePartitions, canFetch } = this.scenario;
    const size = isShuffle(stage) ? shufflePartitions : partitions;
    const hub =
      this.#hubs.get(stage) ??
      new MemoryHub({
        name: stage,
        partitions: size,
        clock: this.scheduler,
        consumerGroups: canFetch ? undefined : [],
      });
    this.#hubs.set(stage, hub);
    return hub;
  }

  enqueue(stage: string, partition: string, body: Uint8Array, reading?: Reading): void {
    const { enqueuedAtMs } = this.hub(stage).append(partition, { body });
    this.checkers.history.of(stage, partition).push({ body, enqueuedAtMs, reading });
    this.onEnqueued(stage, partition);
  }
}
