import { type DeadLetter, decodeDeadLetters } from "../engine/dead-letters/letters.js";
import type { RuntimeOptions } from "../engine/pipeline-context.js";
import { openSink } from "../engine/delivery/sink-writers.js";
import { StateReader } from "../engine/inspect/state-reader.js";
import { invalidPipeline } from "../errors.js";
import { eventWatch } from "../pipeline/event-watch.js";
import { inOneNamespace } from "../pipeline/namesakes.js";
import { planFrom } from "../pipeline/planner.js";
import { type Pipeline, type Plan, planOf, widthOf } from "../pipeline/plan.js";
import type { Cell } from "../ports/table-store.js";
import { checkChoice, checkCount, checkOptionNames } from "../options/checks.js";
import { type Duration, durationMs } from "../options/duration.js";
import type { Key } from "../values/key.js";
import { partitionForKey } from "../values/partition-hash.js";
import { toPlainJson } from "../values/plain-json.js";
import { canonicalProperties, canonicalSystemProperties } from "../values/properties.js";
import { type CrashPoint, crashPoints, Life, mortal } from "./crash-points.js";
import { checkSendOptions, checkTestOptions, crashSkipOf } from "./kit-options.js";
import { ManualClock } from "./manual-clock.js";
import { MemoryHost } from "./memory-host.js";
import { MemoryServices } from "./memory-services.js";
import { type Outage, Outages } from "./outages.js";
import { type HubPart, partitionsNamed, sinkNamed, sourceHubNamed } from "./plan-parts.js";
import { SinkRecorder } from "./sink-recorder.js";
import { TestProcess } from "./test-process.js";

export interface TestOptions {
  /** For every hub, unless `shuffle.partitions` says otherwise. Default 1. */
  readonly partitions?: number;
  /** The most events in one invocation. Default 1,000. */
  readonly batchSize?: number;
  /** Where the manual clock starts. Default: the present. */
  readonly now?: Date;
  /** Takes a snapshot after this many log records, so that a short test has some. */
  readonly snapshotEvery?: number;
  /** Sinks whose rows are only recorded, such as one that needs a database. */
  readonly skipSinks?: readonly string[];
  /** What your own sinks find in `context.setting`. */
  readonly settings?: Readonly<Record<string, string>>;
}

export interface SendOptions {
  /** Needed if the pipeline reads several. */
  readonly hub?: string;
  /** With neither a partition nor a key, events go to the partitions by turns. */
  readonly partition?: number;
  readonly partitionKey?: string;
  readonly properties?: Readonly<Record<string, unknown>>;
  readonly systemProperties?: Readonly<Record<string, unknown>>;
}

/** A long wait is covered in at most this many ticks. */
const MAX_TICKS_PER_ADVANCE = 500;

/** Runs a pipeline on the real engine, with hubs and storage in memory and a manual clock. */
export function testPipeline(pipeline: Pipeline, options: TestOptions = {}): TestRun {
  return new TestRun(pipeline, options);
}

export class TestRun {
  /** How many of the crashes that were asked for have happened. */
  crashes = 0;
  readonly #options: TestOptions;
  readonly #clock: ManualClock;
  readonly #services: MemoryServices;
  readonly #host: MemoryHost;
  readonly #recorder = new SinkRecorder();
  readonly #outages = new Outages();
  readonly #deadLetters = new Map<string, Uint8Array>();
  #plan: Plan;
  #process: TestProcess | undefined;
  #reader: StateReader | undefined;
  #crash: { readonly point: CrashPoint; skip: number } | undefined;
  #sent = 0;

  constructor(pipeline: Pipeline, options: TestOptions) {
    checkTestOptions(options);
    const partitions = checkCount(options.partitions ?? 1, 1, 1024, "testPipeline, partitions");
    const batchSize = checkCount(options.batchSize ?? 1000, 1, 1e9, "testPipeline, batchSize");
    this.#plan = watchedPlanOf(pipeline);
    this.#options = options;
    this.#clock = new ManualClock((options.now ?? new Date()).getTime());
    const { settings } = options;
    this.#services = new MemoryServices({
      clock: this.#clock,
      partitions: (hub) => widthOf(this.#plan, hub) ?? partitions,
      settings,
    });
    this.#host = new MemoryHost(this.#services, batchSize);
  }

  get now(): Date {
    return new Date(this.#clock.now());
  }

  /** Puts events in a hub and delivers nothing. Bytes and text are sent as they are, the rest as JSON. */
  send(events: readonly unknown[], options: SendOptions = {}): void {
    checkSendOptions(options, "send");
    const hub = this.#services.hub(sourceHubNamed(this.#plan, options.hub));
    const { partitionKey } = options;
    const count = hub.partitions.length;
    for (const event of events) {
      const byKey = partitionKey === undefined ? undefined : partitionForKey(partitionKey, count);
      hub.append(String(options.partition ?? byKey ?? this.#sent++ % count), {
        body: event instanceof Uint8Array ? event : Buffer.from(textOf(event)),
        partitionKey,
        properties: canonicalProperties(options.properties),
        systemProperties: canonicalSystemProperties(options.systemProperties),
      });
    }
  }

  /** Sends the events, then delivers all that is waiting. It rejects if a shard stops or fails. */
  async deliver(events: readonly unknown[] = [], options: SendOptions = {}): Promise<void> {
    checkSendOptions(options, "deliver");
    if (events.length > 0) this.send(events, options);
    await this.#alive((process) => process.deliver());
  }

  /** Moves the clock on, with the ticks that fall due. */
  async advance(duration: Duration): Promise<void> {
    const totalMs = durationMs(duration, "advance");
    const stepMs = Math.max(
      this.#plan.settings.tickIntervalMs,
      Math.ceil(totalMs / MAX_TICKS_PER_ADVANCE),
    );
    for (let leftMs = totalMs; leftMs > 0; leftMs -= stepMs) {
      this.#clock.advance(Math.min(leftMs, stepMs));
      await this.#alive((process) => process.tick());
    }
  }

  /** Ends the input: delivers what is waiting, closes every window and fires every event-time timer. */
  async finish(): Promise<void> {
    if (this.#outages.isAnyOn) {
      throw new Error("The input cannot end during an outage. Call end() on each outage first.");
    }
    while (!(await this.#alive((process) => process.finish())));
  }

  /** Kills the process at this point, after passing it `skip` times. The next call starts another. */
  crashOnce(point: CrashPoint, options: { readonly skip?: number } = {}): void {
    const skip = crashSkipOf(options);
    this.#crash = { point: checkChoice(point, crashPoints, "crashOnce"), skip };
  }

  /** Kills the process now. The next one runs `pipeline`, if you give one, on the same storage. */
  restart(pipeline?: Pipeline): void {
    if (this.#process) this.#process.life.isOver = true;
    this.#reader = undefined;
    if (pipeline) this.#plan = watchedPlanOf(pipeline);
  }

  /** Restarts, and has the host deliver every event again from the first. */
  async restartAndRedeliver(): Promise<void> {
    this.restart();
    this.#host.forgetCheckpoints();
    await this.deliver();
  }

  /** Kills the process and moves the clock on, with nothing running. The next call starts another. */
  downtime(duration: Duration): void {
    const ms = durationMs(duration, "downtime");
    this.restart();
    this.#clock.advance(ms);
  }

  /**
   * Takes one part down until the outage is ended. Meanwhile `deliver` and `advance` do all that
   * can be done without it, and leave the rest waiting. A hub that is down still takes events.
   */
  outage(part: HubPart | { readonly sink: string } | "storage"): Outage {
    if (part === "storage") return this.#outages.begin({ kind: "storage" });
    if (typeof part !== "object") {
      throw invalidPipeline("outage", 'give "storage", { sink } or { hub, partition }.');
    }
    checkOptionNames(part, ["hub", "partition", "sink"], "outage");
    if ("sink" in part) {
      checkOptionNames(part, ["sink"], "outage of a sink");
      return this.#outages.begin({ kind: "sink", sink: sinkNamed(this.#plan, part.sink) });
    }
    const { hub, partitions } = partitionsNamed(this.#plan, this.#services, part, "outage");
    return this.#outages.begin({ kind: "hub", hub: hub.name, partitions });
  }

  /** Has the host pass over the events that are waiting. That leaves a gap for the engine to fetch. */
  skipWaiting(part: HubPart = {}): void {
    const { hub, partitions } = partitionsNamed(this.#plan, this.#services, part, "skipWaiting");
    for (const partition of partitions) this.#host.skipToEnd(hub, partition);
  }

  /** Drops all that a hub holds, as its retention would. Events that were waiting are lost. */
  expire(part: HubPart = {}): void {
    const { hub, partitions } = partitionsNamed(this.#plan, this.#services, part, "expire");
    for (const partition of partitions) hub.expire(partition, Infinity);
  }

  /** What a sink holds. A row that was updated is there once, as it was last written. */
  rows<Row = unknown>(sink?: string): Row[] {
    return this.#recorder.rowsOf(sinkNamed(this.#plan, sink)) as Row[];
  }

  /** What `readState` of "onceflow/azure" would give now. It delivers nothing. */
  async readState<Result = unknown>(step: string, key?: Key): Promise<Result | undefined> {
    this.#reader ??= new StateReader(this.#plan, this.#outages.disturb(this.#services));
    return (await this.#reader.read(step, key)) as Result | undefined;
  }

  deadLetters(): DeadLetter[] {
    return [...this.#deadLetters.values()].flatMap(decodeDeadLetters);
  }

  /** The late events of steps whose `.late` leads to no sink. They are dead letters too. */
  lateEvents<Event = unknown>(): Event[] {
    return this.deadLetters().flatMap(({ code, value }) =>
      code === "LATE" ? [value as Event] : [],
    );
  }

  /** Stores a blob, such as the one that a `blobReference` reads. */
  async putBlob(container: string, name: string, content: string | Uint8Array): Promise<void> {
    const store = this.#services.blobs(container);
    await store.delete(name);
    await store.create(name, Buffer.from(content));
  }

  /** Stores a table row, such as one that a `tableReference` reads. */
  async putTableRow(
    table: string,
    {
      partitionKey,
      rowKey,
      ...cells
    }: Record<string, Cell> & { partitionKey: string; rowKey: string },
  ): Promise<void> {
    const row = { partitionKey, rowKey, cells };
    const outcome = await this.#services.table(table).transact([{ kind: "upsert", row }]);
    if (outcome.kind === "refused") throw new RangeError(outcome.reason);
  }

  /** False if the process crashed on the way. */
  async #alive(work: (process: TestProcess) => Promise<void>): Promise<boolean> {
    if (this.#process?.life.isOver !== false) this.#process = this.#start();
    const { life } = this.#process;
    await work(this.#process).catch((error: unknown) => {
      if (!life.isOver) throw error;
    });
    return !life.isOver;
  }

  #start(): TestProcess {
    const life = new Life((point) => {
      if (this.#crash?.point !== point || this.#crash.skip-- > 0) return false;
      this.#crash = undefined;
      this.crashes++;
      return true;
    });
    const { snapshotEvery, skipSinks } = this.#options;
    const reachable = mortal(this.#outages.disturb(this.#services), life);
    const options: RuntimeOptions = {
      limits: snapshotEvery === undefined ? {} : { rollRecords: snapshotEvery },
      openSink: (node, services) => {
        const writer = skipSinks?.includes(node.name) ? undefined : openSink(node, services);
        return this.#outages.disturbSink(node.name, this.#recorder.wrap(node, writer, life));
      },
      writeDeadLetters: (path, lines) => {
        life.reach();
        this.#deadLetters.set(path, Buffer.from(lines));
        return Promise.resolve();
      },
    };
    const around = { host: this.#host, outages: this.#outages, life };
    return new TestProcess(this.#plan, reachable, options, around);
  }
}

function watchedPlanOf(pipeline: Pipeline): Plan {
  const watch = eventWatch((_, message) => {
    throw invalidPipeline(`pipeline "${pipeline.name}"`, message);
  });
  return inOneNamespace(planFrom(planOf(pipeline), [watch]));
}

function textOf(event: unknown): string {
  return typeof event === "string" ? event : toPlainJson(event);
}
