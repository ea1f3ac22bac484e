import { loggerFrom, formatEntry, systemClock } from "../../azure/system.js";
import type { BatchReport } from "../../engine/context.js";
import { type DeadLetter, decodeDeadLetters } from "../../engine/dead-letters/letters.js";
import { createRuntime, type Runtime } from "../../engine/runtime.js";
import { hasCode, OnceflowError } from "../../errors.js";
import { inOneNamespace } from "../../pipeline/namesakes.js";
import { nodesOfKind } from "../../pipeline/nodes.js";
import { type Plan, type Stage, widthOf } from "../../pipeline/plan.js";
import { MemoryHost } from "../../testing/memory-host.js";
import { MemoryServices } from "../../testing/memory-services.js";
import type { FileFlags } from "../flags.js";
import type { PartitionKeyField } from "../partition-key.js";
import { describePlaces } from "./dead-letter-report.js";
import { EventTimes } from "./event-times.js";
import { Feed, type Place } from "./feed.js";
import { allowCloningProxies } from "./field-watch.js";
import { MissingFields } from "./missing-fields.js";
import { withRetries } from "./outage.js";
import { planForFiles } from "./plan-for-files.js";
import { type RowOutput, sinksForFiles } from "./sinks.js";

/** Each shard keeps up to this much log beside its snapshot. */
const ROLL_BYTES = 1024 * 1024;
/** Telling every partition of every small batch's watermark would cost more than the batches. */
const EVENTS_PER_TICK = 1000;

export interface FileRunOptions {
  /** The files of each hub that has any, in order. */
  readonly paths: ReadonlyMap<string, readonly string[]>;
  readonly fileFlags: FileFlags;
  readonly partitions: number;
  readonly partitionKey: string | undefined;
  readonly keys: PartitionKeyField | undefined;
  readonly batchSize: number;
  readonly nowMs: number | undefined;
  readonly checksFields: boolean;
  readonly output: RowOutput;
  readonly say: (message: string) => void;
  readonly onBatch: (report: BatchReport) => void;
  readonly onDeadLetter: (letter: DeadLetter, place: Place | undefined) => void;
}

/** The real engine on hubs and storage in memory, with files for input and a clock that stands. */
export class FileRun {
  readonly services: MemoryServices;
  readonly times = new Map<string, EventTimes>();
  readonly #options: FileRunOptions;
  readonly #plan: Plan;
  readonly #runtime: Runtime;
  readonly #host: MemoryHost;
  readonly #missingFields: MissingFields | undefined;
  readonly #feeds = new Map<string, Feed>();
  /** Of the invocation under way. There is only ever one. */
  #partition = "";

  constructor(plan: Plan, options: FileRunOptions) {
    const { partitions, partitionKey, say } = options;
    const startedAtMs = options.nowMs ?? Date.now();
    this.#options = options;
    this.services = new MemoryServices({
      clock: { ...systemClock, now: () => startedAtMs },
      partitions: (hub) => widthOf(plan, hub) ?? partitions,
      settings: process.env,
      logger: loggerFrom((level, message, fields) => {
        // Dead letters are reported in their own way.
        if (level === "warn" && !fields?.deadLetters) say(formatEntry(message, fields));
      }),
    });
    this.#missingFields = options.checksFields ? new MissingFields() : undefined;
    const forFiles = planForFiles(plan, {
      missingFields: this.#missingFields,
      partitions,
      partitionKey,
      onNotice: say,
      onTime: ({ hub, maxEarlyMs }, timeMs) => {
        const isTooEarly = timeMs > startedAtMs + maxEarlyMs && timeMs > this.#now() + maxEarlyMs;
        if (!isTooEarly) this.times.get(hub)?.note(this.#partition, timeMs);
      },
    });
    this.#plan = inOneNamespace(forFiles);
    for (const { source } of nodesOfKind(this.#plan.nodes, "source")) {
      const [hub, paths] = [this.services.hub(source.hub), options.paths.get(source.hub) ?? []];
      const fileOptions = { ...options.fileFlags, notice: say };
      const written = nodesOfKind(plan.nodes, "source").find(
        (one) => one.source.hub === source.hub,
      );
      const encoding = written?.source.readBody.options.encoding;
      const feed = new Feed(source, hub, paths, fileOptions, options.keys, encoding);
      this.#feeds.set(source.hub, feed);
      this.times.set(source.hub, new EventTimes());
    }
    this.#host = new MemoryHost(this.services, options.batchSize);
    this.#runtime = createRuntime(this.#plan, this.services, {
      claims: "off",
      // It reads the input that is furthest behind itself.
      alignsSources: false,
      limits: { rollBytes: ROLL_BYTES },
      openSink: sinksForFiles(options.output),
      onBatch: options.onBatch,
      writeDeadLetters: (_path, lines) => {
        for (const letter of decodeDeadLetters(lines)) {
          const { source, partition, sequenceNumber, uid = "" } = letter;
          const place = this.#feeds.get(source)?.placeOf(partition, sequenceNumber);
          options.onDeadLetter(letter, place ?? this.#placeOfUid(uid));
        }
        return Promise.resolve();
      },
    });
  }

  /** Resolves at the end of the input, with every window closed, or when the output is closed. */
  async run(): Promise<void> {
    const restoreCloning = this.#missingFields && allowCloningProxies();
    try {
      await this.#readInputs();
      for (const stage of this.#plan.stages) if (stage.kind === "shuffle") await this.#end(stage);
    } catch (error) {
      if (!this.#options.output.isClosed) throw this.#withPlace(error);
    } finally {
      restoreCloning?.();
      await this.#runtime.close();
    }
  }

  /** Call at the end: until then, a record may yet have the field. */
  warnOfMissingFields(): void {
    for (const notice of this.#missingFields?.notices() ?? []) this.services.logger.warn(notice);
  }

  async #readInputs(): Promise<void> {
    const { batchSize, partitions } = this.#options;
    const open = new Set(this.#plan.stages.filter((stage) => stage.kind === "source"));
    const latestMs = ({ hub }: Stage): number =>
      this.#options.paths.has(hub) ? (this.times.get(hub) as EventTimes).latestMs : -Infinity;
    while (open.size > 0) {
      // The input that is furthest behind goes next, so that a join holds little of the others.
      const stage = [...open].reduce((a, b) => (latestMs(b) < latestMs(a) ? b : a));
      const feed = this.#feeds.get(stage.hub) as Feed;
      // Without `eventTime` this is the events' time, which must not show how fast they were read.
      const enqueuedAtMs = (): number =>
        feed.source.eventTime ? this.#now() : this.services.clock.now();
      const ticks = Math.floor(feed.events / EVENTS_PER_TICK);
      const hasMore = await feed.fill(batchSize * partitions, enqueuedAtMs);
      await this.#pump();
      if (partitions === 1 || Math.floor(feed.events / EVENTS_PER_TICK) > ticks) {
        while (await withRetries(() => this.#runtime.passWatermarks())) await this.#pump();
      }
      if (hasMore) continue;
      open.delete(stage);
      await this.#end(stage);
    }
  }

  /** A live feed's events would soon be too early for a clock that stands. */
  #now(): number {
    return this.#options.nowMs ?? Date.now();
  }

  async #pump(): Promise<void> {
    await this.#host.pump(this.#plan.stages, async (shard, events) => {
      this.#partition = shard.partition;
      await withRetries(() => this.#runtime.receive(shard, events));
      const { hub } = this.#plan.stages.find(({ name }) => name === shard.stage) as Stage;
      this.services.hub(hub).expire(shard.partition, events.at(-1)?.sequenceNumber ?? -1);
      if (this.#options.output.isClosed) throw new Error("nobody reads the output");
    });
  }

  async #end(stage: Stage): Promise<void> {
    for (const shard of await this.#runtime.shardsOf(stage.name)) {
      await withRetries(() => this.#runtime.drain(shard, { isEndOfInput: true }));
    }
    await this.#pump();
  }

  #placeOfUid(uid: string): Place | undefined {
    const [, hub = "", partition = "", number] = /^([^/]+)\/(\d+)\/(\d+)[.\d]*$/.exec(uid) ?? [];
    return this.#feeds.get(hub)?.placeOf(partition, Number(number));
  }

  #withPlace(error: unknown): unknown {
    if (!hasCode(error, "HALTED")) return error;
    const place = this.#placeOfUid(/" refused (\S+)/.exec(error.message)?.[1] ?? "");
    const problem = error.message.slice(`${error.code}: `.length);
    return place ? new OnceflowError("HALTED", `${describePlaces([place])}: ${problem}`) : error;
  }
}
