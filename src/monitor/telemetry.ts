import { type Attributes, type Meter, type MeterProvider, metrics } from "@opentelemetry/api";
import type { Progress } from "../pipeline/monitor-options.js";
import type { Failure } from "./failure.js";
import type { MetricAttributes, MetricDefinition } from "./metrics.js";
import { type Alert, ALERT_KINDS, type PartitionStatus } from "./status-types.js";
import type { Trouble } from "./trouble.js";

type Instrument = (value: number, attributes: Attributes) => void;

function ours(
  kind: MetricDefinition["kind"],
  name: string,
  description: string,
  unit?: string,
): MetricDefinition {
  return { kind, name: `onceflow.${name}`, description, unit };
}

const BATCHES = ours("counter", "batches", "Batches delivered");
const REPLAYS = ours("counter", "replays", "Batches delivered again");
const EVENTS = ours("counter", "events", "Events consumed");
const ROWS_IN = ours("counter", "rows.in", "Rows read");
const ROWS_OUT = ours("counter", "rows.out", "Rows given to a sink");
const LATE = ours("counter", "late", "Rows that came too late for a step");
const DEAD_LETTERS = ours("counter", "dead_letters", "Events and rows refused");
const FAILURES = ours("counter", "failures", "Failed attempts on a shard");
const DURATION = ours("histogram", "batch.duration", "Time in one phase of a batch", "ms");
const STATE = ours("gauge", "state.size", "Size of a shard's state", "By");
const WATERMARK = ours("gauge", "watermark", "A shard's watermark, from the epoch", "ms");
const LAG = ours("gauge", "lag", "Mean of processing time minus event time", "ms");
const BACKLOG = ours("gauge", "backlog", "Events that no batch has taken");
const WAIT = ours("gauge", "wait", "How long the next event has been in the hub", "ms");
const ALERTS = ours("gauge", "alerts.active", "Alerts that are raised");

/** Records through the OpenTelemetry API, which does nothing until the app registers a provider. */
export class Telemetry {
  readonly #instruments = new Map<string, Instrument>();
  #provider: MeterProvider | undefined;

  constructor(
    private readonly pipeline: string,
    private readonly trouble: Trouble,
  ) {}

  batch(progress: Progress): void {
    const shard = { stage: progress.stage, partition: progress.partition };
    // A resend is most often of a batch that its first instance has counted.
    if (progress.isReplay) return this.record(REPLAYS, 1, shard);
    this.record(BATCHES, 1, shard);
    this.record(EVENTS, progress.events, shard);
    this.record(ROWS_IN, progress.rowsIn, shard);
    for (const [sink, rows] of Object.entries(progress.rowsBySink)) {
      this.record(ROWS_OUT, rows, { ...shard, sink });
    }
    this.record(LATE, progress.late, shard);
    this.record(DEAD_LETTERS, progress.deadLetters, shard);
    for (const phase of ["evaluate", "commit", "deliver"] as const) {
      this.record(DURATION, progress[`${phase}Ms`], { ...shard, phase });
    }
    this.record(STATE, progress.stateBytes, shard);
    this.record(WATERMARK, progress.watermarkMs, shard);
    this.record(LAG, progress.lagMs, shard);
    this.record(BACKLOG, progress.backlog, shard);
  }

  failure(stage: string, partition: string, code: Failure["code"]): void {
    this.record(FAILURES, 1, { stage, partition, code: code ?? "OTHER" });
  }

  /** The watchdog's figures, which move even when no batch runs. */
  partitions(partitions: readonly PartitionStatus[]): void {
    for (const { stage, partition, backlog, waitMs } of partitions) {
      this.record(BACKLOG, backlog, { stage, partition });
      this.record(WAIT, backlog === null ? null : (waitMs ?? 0), { stage, partition });
    }
  }

  alerts(active: readonly Alert[]): void {
    for (const kind of ALERT_KINDS) {
      this.record(ALERTS, active.filter((alert) => alert.kind === kind).length, { kind });
    }
  }

  record(metric: MetricDefinition, value: number | null, attributes?: MetricAttributes): void {
    if (value === null) return;
    try {
      this.#instrumentOf(metric)(value, { ...attributes, pipeline: this.pipeline });
    } catch (error) {
      this.trouble.report(error);
    }
  }

  /** An instrument stays tied to the provider that made it, and the app may register one late. */
  #instrumentOf(metric: MetricDefinition): Instrument {
    const provider = metrics.getMeterProvider();
    if (provider !== this.#provider) this.#instruments.clear();
    this.#provider = provider;
    let instrument = this.#instruments.get(metric.name);
    if (instrument === undefined) {
      instrument = createInstrument(provider.getMeter("onceflow"), metric);
      this.#instruments.set(metric.name, instrument);
    }
    return instrument;
  }
}

function createInstrument(
  meter: Meter,
  { kind, name, description, unit }: MetricDefinition,
): Instrument {
  const options = { description, unit };
  if (kind === "counter") {
    const counter = meter.createCounter(name, options);
    return (value, attributes) => counter.add(value, attributes);
  }
  const gaugeOrHistogram =
    kind === "gauge" ? meter.createGauge(name, options) : meter.createHistogram(name, options);
  return (value, attributes) => gaugeOrHistogram.record(value, attributes);
}
