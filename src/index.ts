export { type ErrorCode, OnceflowError, PermanentError } from "./errors.js";

export type { PipelineOptions } from "./pipeline/options.js";
export { pipeline } from "./pipeline/pipeline.js";
export type { Pipeline } from "./pipeline/plan.js";
export type { SourceOptions } from "./pipeline/source-options.js";
export type { KeyedStream, PipelineBuilder, Stream } from "./pipeline/streams.js";
export type { Duration } from "./options/duration.js";
export { Decimal } from "./values/decimal.js";
export type { Rounding } from "./values/rounding.js";
export type { Key } from "./values/key.js";
export type { EventMetadata, EventOrigin } from "./values/metadata.js";

export {
  type Aggregate,
  aggregator,
  avg,
  count,
  countDistinct,
  first,
  last,
  max,
  min,
  percentile,
  stddev,
  sum,
  topK,
} from "./operators/aggregates/index.js";
export * from "./operators/order/index.js";
export type { KeyContext, Timer } from "./operators/process/key-context.js";
export * from "./operators/windows/index.js";

export type {
  PreparingBatch,
  RefusedRow,
  Sink,
  SinkContext,
  SinkRow,
  SinkWriter,
  StreamShape,
  WritingBatch,
} from "./ports/sink.js";
export { blobSink, type BlobSinkOptions } from "./sinks/blob/index.js";
export { consoleSink } from "./sinks/console.js";
export { eventHubSink, type EventHubSinkOptions } from "./sinks/event-hub/index.js";
export { type BatchRow, foreachBatch, type ForeachBatchOptions } from "./sinks/foreach-batch.js";
export { sqlSink, type SqlSinkOptions } from "./sinks/sql/index.js";
export * from "./sinks/table/index.js";

export type { Reference } from "./operators/stateless/lookup.js";
export { blobReference, type BlobReferenceOptions } from "./references/blob.js";
export { tableReference, type TableReferenceOptions } from "./references/table.js";

export {
  counter,
  type Counter,
  gauge,
  type Gauge,
  histogram,
  type Histogram,
} from "./monitor/metrics.js";
export type { MonitorOptions, Progress } from "./pipeline/monitor-options.js";
