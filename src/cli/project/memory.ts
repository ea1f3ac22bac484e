// The most memory that an instance needs. docs/performance.md gives the formula and its measurements.
import { tickName, triggerName } from "../../azure/function-names.js";
import type { ListenerTuning } from "../../azure/hub-listener.js";
import { USUAL_CHUNK_BYTES } from "../../engine/shuffle/chunk-records.js";
import { SHARDS_AT_ONCE } from "../../engine/tick/round.js";
import { LARGE_BYTES } from "../../engine/tick/shard-watch.js";
import type { Plan, Stage } from "../../pipeline/plan.js";

export const MIB = 1024 * 1024;
export const DEFAULT_EVENT_BYTES = 4000;

/** Node with the app and the SDKs loaded. */
const NODE_BYTES = 128 * MIB;
/** An allowance, not a measurement. The Functions host shares each instance with Node. */
const HOST_BYTES = 256 * MIB;
/** A load holds the state, its snapshot, and a log that may be as large. */
export const BYTES_PER_STATE_BYTE = 3;
/** A batch's rows are held as objects, as a sink's payload and as a log record. */
export const BYTES_PER_EXPANDED_BYTE = 5;
/** An invocation's events are in the host and in Node, each time as read and as a message. */
const COPIES_OF_AN_INVOCATION = 4;
/** A fetch from a hub takes up to 1,000 events at a time, and reads ahead as many again. */
const FETCHED_EVENTS = 2000;

/** What the need depends on, besides a pipeline's own settings. */
export interface Workload {
  /** How many shards the stage has. */
  partitionsOf(stage: Stage): number;
  /** The mean size of the sources' events. */
  readonly eventBytes: number;
  readonly reading: Pick<ListenerTuning, "maxBatchEvents" | "prefetchEvents">;
}

/** In bytes, by cause. */
export interface MemoryNeed {
  readonly runtime: number;
  readonly state: number;
  readonly batches: number;
  readonly events: number;
}

/** A function, or a worker, with every shard that can fall to one instance of it. */
export interface Tenant {
  readonly name: string;
  readonly shards: number;
  readonly need: MemoryNeed;
}

export function totalOf({ runtime, state, batches, events }: MemoryNeed): number {
  return runtime + state + batches + events;
}

/** On Flex Consumption each has instances of its own. The watchdog can do all that the tick does. */
export function functionsOf(plan: Plan, workload: Workload): Tenant[] {
  const { prefetchEvents, maxBatchEvents } = workload.reading;
  const heldEvents = prefetchEvents + COPIES_OF_AN_INVOCATION * maxBatchEvents;
  const triggers = plan.stages.map((stage) => {
    const shards = shardsOf(plan, [stage], workload, heldEvents);
    return tenant(triggerName(plan.name, stage.name), NODE_BYTES + HOST_BYTES, shards);
  });
  return [...triggers, tickOf(plan, workload)];
}

/** One process has every stage, and its tick shares their shards. */
export function workerOf(plan: Plan, workload: Workload): Tenant {
  const { prefetchEvents, maxBatchEvents } = workload.reading;
  const shards = shardsOf(plan, plan.stages, workload, prefetchEvents + maxBatchEvents);
  return tenant(plan.name, NODE_BYTES, shards);
}

type ShardNeed = Omit<MemoryNeed, "runtime">;

/** The tick works on several shards at once, but on only one that is large. */
function tickOf(plan: Plan, workload: Workload): Tenant {
  const weight = ({ state, events }: ShardNeed): number => state + events;
  const smallBytes = BYTES_PER_STATE_BYTE * LARGE_BYTES;
  const shards = shardsOf(plan, plan.stages, workload, FETCHED_EVENTS)
    .sort((a, b) => weight(b) - weight(a))
    .slice(0, SHARDS_AT_ONCE)
    .map((shard, i) => (i === 0 ? shard : { ...shard, state: Math.min(shard.state, smallBytes) }));
  return tenant(tickName(plan.name), NODE_BYTES + HOST_BYTES, shards);
}

function shardsOf(
  { settings }: Plan,
  stages: readonly Stage[],
  workload: Workload,
  heldEvents: number,
): ShardNeed[] {
  const { eventBytes } = workload;
  const chunkBytes = Math.min(USUAL_CHUNK_BYTES + eventBytes, settings.shuffle.maxChunkBytes);
  return stages.flatMap((stage) => {
    const isStateful = stage.nodes.some(({ kind }) => kind === "stateful");
    return Array<ShardNeed>(workload.partitionsOf(stage)).fill({
      state: isStateful ? BYTES_PER_STATE_BYTE * settings.maxStateBytes : 0,
      batches: BYTES_PER_EXPANDED_BYTE * settings.maxStepBytes,
      events: heldEvents * (stage.kind === "shuffle" ? chunkBytes : eventBytes),
    });
  });
}

function tenant(name: string, runtime: number, shards: readonly ShardNeed[]): Tenant {
  const sum = (part: keyof ShardNeed): number => shards.reduce((n, shard) => n + shard[part], 0);
  const need = { runtime, state: sum("state"), batches: sum("batches"), events: sum("events") };
  return { name, shards: shards.length, need };
}
