// The JSON of the dashboard's status route and of `onceflow status`. What is unknown is null.
import type { DeadLetterCode } from "../errors.js";
import type { Metric, Progress } from "../pipeline/monitor-options.js";
import type { Node } from "../pipeline/nodes.js";
import type { Totals } from "./activity.js";
import type { Failure } from "./failure.js";

export type Health = "healthy" | "degraded" | "failing" | "stopped" | "not-started";

export const ALERT_KINDS = ["Fail", "Ack", "Lag", "Metric"] as const;

/** A rule that is broken. Its text never holds an error's message, which could quote an event. */
export interface Problem {
  readonly kind: (typeof ALERT_KINDS)[number];
  /** Tells a pipeline's alerts of one kind apart, such as "failures" and "dead letters". */
  readonly cause: string;
  readonly detail: string;
}

export interface Alert extends Problem {
  /** Different each time that the alert is raised. */
  readonly id: string;
  readonly raisedAtMs: number;
  readonly clearedAtMs: number | null;
}

/** How far the engine has come in finding the work that kills or freezes the process. */
export interface SearchStatus {
  readonly deaths: number;
  /** In words. */
  readonly suspect: string;
  /** What to give `onceflow skip --event`, once a process has died with one event in hand. */
  readonly event: string | null;
}

export interface PartitionStatus {
  readonly stage: string;
  readonly partition: string;
  readonly state: "ok" | "held" | "retrying" | "failing" | "stalled" | "stopped" | "unknown";
  /** The last sequence number logged, or -1. */
  readonly position: number | null;
  readonly batchId: number | null;
  readonly lastBatchAtMs: number | null;
  /** Events that no batch has taken. In a shuffle stage, each is a chunk of many rows. */
  readonly backlog: number | null;
  /** How long the next event has been in the hub, at least. */
  readonly waitMs: number | null;
  /** Since when events have waited with none consumed. */
  readonly stalledSinceMs: number | null;
  /** Set once work has been due for too long, with nothing committed and no writer at it. */
  readonly notMovingSinceMs: number | null;
  readonly search: SearchStatus | null;
  /** Set while it leaves its events in the hub until another shard, named here, has caught up. */
  readonly held: { readonly waitsFor: string; readonly sinceMs: number } | null;
  /** Of the last batch that had rows, if that was lately. */
  readonly lagMs: number | null;
  readonly watermarkMs: number | null;
  readonly stateBytes: number | null;
  readonly totals: Totals;
  readonly lastError: Failure | null;
  /** Why some of the above could not be read. */
  readonly readError: Failure | null;
}

export interface GraphNode {
  readonly name: string;
  readonly kind: Node["kind"];
  readonly stages: readonly string[];
  /** `from` is an index into the graph. */
  readonly inputs: readonly { readonly from: number; readonly isShuffled: boolean }[];
}

export interface ChartPoint {
  readonly startMs: number;
  /** Rows that sources read. */
  readonly rowsInPerSecond: number;
  readonly rowsOutPerSecond: number;
  /** The mean. */
  readonly batchMs: number | null;
  /** The greatest. */
  readonly lagMs: number | null;
  readonly stateBytes: number;
}

export interface MetricStatus extends Metric {
  readonly count: number;
  readonly sum: number;
  readonly max: number;
  readonly last: number;
  readonly lastAtMs: number;
}

export interface DeadLetterStatus {
  /** As the `dead-letters` command knows it. */
  readonly id: string;
  readonly atMs: number;
  readonly stage: string;
  readonly partition: string;
  readonly sequenceNumber: number;
  readonly step: string;
  readonly code: DeadLetterCode;
  readonly reason: string;
  /** The start of the event or row, as text. */
  readonly preview: string | null;
}

export interface PipelineStatus {
  readonly pipeline: string;
  readonly readAtMs: number;
  /** Judged from this reading, so it holds even if the watchdog is not running. */
  readonly health: Health;
  readonly problems: readonly Problem[];
  readonly generation: number | null;
  /** The sum over the sources' partitions. */
  readonly backlog: number | null;
  /** The greatest among the partitions. */
  readonly lagMs: number | null;
  readonly stateBytes: number;
  readonly graph: readonly GraphNode[];
  readonly partitions: readonly PartitionStatus[];
  /** Failures that go on, and that no partition shows: a refused deployment, for instance. */
  readonly errors: readonly Failure[];
  /** Newest first, as are cleared alerts and dead letters. */
  readonly batches: readonly Progress[];
  /** Up to an hour, oldest first. */
  readonly chart: readonly ChartPoint[];
  readonly metrics: readonly MetricStatus[];
  /** What the watchdog has announced. */
  readonly alerts: { readonly active: readonly Alert[]; readonly cleared: readonly Alert[] };
  readonly deadLetters: { readonly lastHour: number; readonly recent: readonly DeadLetterStatus[] };
}
