import type { Manifest } from "../../log/manifest.js";
import type { Head } from "../../log/records.js";
import type {
  ChannelMark,
  SilenceClaim,
  ReceiverProgress,
  ShardTime,
} from "../../log/shard-time.js";
import { finalWatermarkOf, type Flow } from "../../operators/runtime/flow.js";
import type { StepResult } from "../../operators/runtime/step-runner.js";
import type { Node } from "../../pipeline/nodes.js";
import type { Channel } from "../../pipeline/plan.js";
import { channelIdOf, timePathsOf } from "../../pipeline/time-paths.js";
import type { ShardContext } from "../context.js";
import type { ShuffleInput } from "../shuffle/input.js";
import type { ShuffleOutput } from "../shuffle/output.js";
import type { SourceInput } from "../batch/source-input.js";
import { markIn } from "./marks.js";
import type { News } from "./news.js";
import { budgetOf, NO_OUTFLOW, outflowAfter, weightOf } from "./outflow.js";
import { sourceProgressAfter } from "./source-progress.js";

/** A batch that has been evaluated. */
export interface Outcome {
  readonly manifest: Manifest;
  /** The head before the batch. */
  readonly head: Head;
  readonly throughSequenceNumber: number;
  readonly news: News | undefined;
  readonly source?: SourceInput;
  readonly shuffled?: ShuffleInput;
  readonly flows: ReadonlyMap<Node | Channel, Flow>;
  readonly results: ReadonlyMap<Node, StepResult>;
  /** Absent only if the stage sends nothing, and then it has no marks. */
  readonly sent?: ShuffleOutput;
}

/** What the batch's summary is to tell other shards. Undefined if none has any use for it. */
export function shardTimeAfter(context: ShardContext, outcome: Outcome): ShardTime | undefined {
  const { plan, stage } = context;
  const { head, source, shuffled } = outcome;
  const paths = timePathsOf(plan);
  const marks = paths.outgoing(stage).map((channel) => markOf(context, channel, outcome));
  if (marks.length === 0 && paths.incoming(stage).length === 0) return undefined;
  return {
    source: source ? sourceProgressAfter(context, head.time?.source, source) : null,
    marks,
    outflow: marks.length === 0 ? NO_OUTFLOW : outflowOf(context, outcome),
    receiver: shuffled ? receiverProgressOf(context, shuffled, marks, outcome) : null,
    hold: outcome.throughSequenceNumber > head.position ? null : (head.time?.hold ?? null),
  };
}

function markOf(context: ShardContext, channel: Channel, outcome: Outcome): ChannelMark {
  const id = channelIdOf(channel);
  const before = markIn(outcome.head.time, channel);
  const flowMs = finalWatermarkOf(outcome.flows.get(channel.from) as Flow);
  return {
    channel: id,
    watermarkMs: Math.max(flowMs, before?.watermarkMs ?? -Infinity),
    chunks: outcome.sent?.tally.lastChunks.get(channel) as number[],
    claim: claimOf(context, channel, outcome, before?.claim ?? null),
  };
}

function claimOf(
  { plan, stage }: ShardContext,
  channel: Channel,
  { flows, results, source, news, throughSequenceNumber }: Outcome,
  before: SilenceClaim | null,
): SilenceClaim | null {
  const { nodes, sources } = timePathsOf(plan).behind(stage, channel.from);
  const flow = flows.get(channel.from) as Flow;
  const watermarkMs = finalWatermarkOf(flow);
  const hasRowsToEmit = [...nodes].some((node) => results.get(node)?.hasRowsToEmit);
  if (hasRowsToEmit && flow.idleSinceMs === undefined) return null;
  // A source need not wait out its idle timeout, since the receiver counts that.
  if (source)
    return { through: throughSequenceNumber + 1, sinceMs: source.activeAtMs, watermarkMs };
  // The old claim is still true. If there have been events since, the hubs will say so.
  if (flow.idleSinceMs === undefined || news === undefined) return before;
  return { through: news.throughOf(sources), sinceMs: flow.idleSinceMs, watermarkMs };
}

function outflowOf(context: ShardContext, outcome: Outcome): ShardTime["outflow"] {
  const { plan, stage } = context;
  const { head, source, sent, manifest, results } = outcome;
  const paths = timePathsOf(plan);
  const { events = [], flow } = source ?? {};
  // A window's rows leave together, however small the batch that closes it.
  const isBuffered = paths
    .outgoing(stage)
    .some(({ from }) => [...paths.behind(stage, from).nodes].some((node) => results.has(node)));
  const bodyBytes = events.reduce((sum, { body }) => sum + body.length, 0);
  const latestMs = head.time?.source?.latestMs ?? -Infinity;
  const cause = {
    timeMs: flow && Math.max(latestMs, flow.items[0]?.timeMs ?? -Infinity),
    weight: isBuffered ? undefined : weightOf(events.length, bodyBytes),
  };
  const before = head.time?.outflow ?? NO_OUTFLOW;
  return outflowAfter(before, (sent as ShuffleOutput).tally, cause, budgetOf(context, manifest));
}

function receiverProgressOf(
  { plan, stage }: ShardContext,
  { lanes, chunkCounts }: ShuffleInput,
  marks: readonly ChannelMark[],
  { results }: Outcome,
): ReceiverProgress {
  const paths = timePathsOf(plan);
  const emitting = [...results]
    .map(([step, { nextEmitMs }]) => [step, nextEmitMs] as const)
    .filter(([, nextEmitMs]) => nextEmitMs !== Infinity);
  const telling = paths.outgoing(stage).map(({ from, step }, index) => {
    const { watermarkMs } = marks[index] as ChannelMark;
    return [from, paths.nextDueAfter(step, watermarkMs)] as const;
  });
  // A sender whose chunks are still moving it towards the awaited point holds the step by right.
  const newsDues = [...emitting, ...telling].map(([node, awaitedMs]) => {
    if (awaitedMs === Infinity) return Infinity;
    const { channels } = paths.behind(stage, node);
    const moves = channels.map((c) => lanes.get(c)?.lastMovedBelow(awaitedMs) ?? -Infinity);
    return Math.max(...moves) + plan.settings.tickIntervalMs;
  });
  return {
    awaited: emitting.map(([step, ms]) => [
      step.name,
      ms,
      results.get(step)?.hasRowsToEmit === true,
    ]),
    newsDueAtMs: Math.min(...newsDues),
    chunks: chunkCounts,
  };
}
