import { type BatchReport, hubOf, stageNamed } from "../engine/context.js";
import { hasCode, isOrderlyPause } from "../errors.js";
import { type ShardId, shardName } from "../log/paths.js";
import type { Progress } from "../pipeline/monitor-options.js";
import type { Plan } from "../pipeline/plan.js";
import type { Services } from "../ports/services.js";
import { withTimeLimit } from "../async/time-limit.js";
import { MAX_METRICS } from "./activity.js";
import { ActivityWriter } from "./activity-writer.js";
import { type Measure, type MetricDefinition, measuringWith } from "./metrics.js";
import { ProgressFeed, RefusedRows } from "./progress-feed.js";
import { activityPath, type Timer } from "./stored.js";
import { Telemetry } from "./telemetry.js";
import { Trouble } from "./trouble.js";

const FEW_SHARDS = 16;
/** Nothing waits for a listener, so the limit only brings one that hangs to light. */
const LISTENER_LIMIT_MS = 30_000;

/** Takes what the engine and the user's code report to listeners, OpenTelemetry and storage. */
export class Recorder {
  readonly telemetry: Telemetry;
  readonly refusedRows = new RefusedRows();
  readonly #writers = new Map<string, ActivityWriter>();
  readonly #feeds = new Map<string, ProgressFeed>();
  readonly #metricKinds = new Map<string, MetricDefinition["kind"]>();
  readonly #troubles: Readonly<Record<"write" | "hub" | "metric", Trouble>>;
  readonly #listeners: readonly ((progress: Progress) => void)[];

  constructor(
    private readonly plan: Plan,
    private readonly services: Services,
  ) {
    const trouble = (message: string): Trouble =>
      new Trouble(services, message, { pipeline: plan.name });
    this.telemetry = new Telemetry(plan.name, trouble("Recording to OpenTelemetry failed"));
    this.#troubles = {
      write: trouble("Storing the status failed, and will be tried again"),
      hub: trouble("A batch's backlog could not be measured"),
      metric: trouble("A measurement was left out"),
    };
    this.#listeners = plan.settings.monitor.listeners.map((listener) => {
      const own = trouble("A progress listener failed");
      return (progress) =>
        own.guard(() =>
          withTimeLimit(services.clock, LISTENER_LIMIT_MS, "the call", () => listener(progress)),
        );
    });
  }

  /** Runs work for a shard or a timer, taking the measurements that the user's code makes in it. */
  measuring<T>(of: ShardId | Timer, work: () => T): T {
    const writer = this.writerOf(of);
    const measure: Measure = (metric, value, attributes) => {
      // A throw from here would make the event a dead letter.
      const fault = this.#faultIn(metric, value);
      if (fault) return this.#troubles.metric.report(`${metric.kind} "${metric.name}" ${fault}`);
      writer.measured(metric, value);
      this.telemetry.record(metric, value, attributes);
    };
    return measuringWith(measure, work);
  }

  delivered(report: BatchReport): void {
    const refusedRows = this.refusedRows.take(report);
    this.#troubles.write.guard(() => this.#feedOf(report).add(report, refusedRows));
  }

  failed(of: ShardId | Timer, error: unknown): void {
    if (isOrderlyPause(error)) return;
    this.writerOf(of).failed(error);
    if (typeof of === "string") return;
    this.telemetry.failure(of.stage, of.partition, hasCode(error) ? error.code : null);
  }

  writerOf(of: ShardId | Timer): ActivityWriter {
    const path = activityPath(this.plan.name, of);
    const writer =
      this.#writers.get(path) ??
      new ActivityWriter(
        this.plan,
        this.services,
        path,
        this.#troubles.write,
        () => this.#feeds.size > FEW_SHARDS,
      );
    this.#writers.set(path, writer);
    return writer;
  }

  async close(): Promise<void> {
    await Promise.all([...this.#feeds.values()].map((feed) => feed.settled()));
    await Promise.all([...this.#writers.values()].map((writer) => writer.close()));
  }

  #feedOf(shard: ShardId): ProgressFeed {
    let feed = this.#feeds.get(shardName(shard));
    if (feed === undefined) {
      const { plan, services } = this;
      const writer = this.writerOf(shard);
      const hub = () => hubOf({ services }, stageNamed(plan, shard.stage));
      feed = new ProgressFeed(services.clock, hub, this.#troubles.hub, (progress) => {
        writer.delivered(progress);
        this.telemetry.batch(progress);
        for (const listener of this.#listeners) listener(progress);
      });
      this.#feeds.set(shardName(shard), feed);
    }
    return feed;
  }

  #faultIn({ name, kind }: MetricDefinition, value: number): string | undefined {
    if (!Number.isFinite(value)) return "was given something other than a finite number";
    if (value < 0 && kind !== "gauge") return "was given a negative number";
    const known = this.#metricKinds.get(name);
    if (known !== undefined) return known === kind ? undefined : `has the name of a ${known}`;
    if (this.#metricKinds.size === MAX_METRICS)
      return `is past the limit of ${MAX_METRICS} metrics`;
    this.#metricKinds.set(name, kind);
    return undefined;
  }
}
