// Finds where a named event waits. It only reads.
import { hasCode, messageOf, OnceflowError } from "../../errors.js";
import { startsWithFrame } from "../../log/frame.js";
import type { Manifest } from "../../log/manifest.js";
import { type ShardId, shardLabel, shardName } from "../../log/paths.js";
import type { ShardState } from "../../log/shard-state.js";
import { readTail } from "../../log/tail.js";
import type { InputPlace } from "../../operators/runtime/evaluation.js";
import { describeOrigin } from "../../operators/runtime/item.js";
import { nodesOfKind, type SourceNode } from "../../pipeline/nodes.js";
import type { HubEvent } from "../../ports/hub.js";
import { engineState } from "../batch/engine-steps.js";
import { type PipelineContext, type ShardContext, shardContextOf } from "../context.js";
import { decodeChunk } from "../shuffle/chunk.js";
import { heardFrom, recordsTakenOf } from "../shuffle/chunk-reader.js";
import { decodeRecords } from "../shuffle/chunk-records.js";
import { loadShard, shardsIn } from "./shards.js";

/** A shard that has yet to take the event, or some of its records. */
export interface Whereabouts extends ShardId {
  readonly uids: readonly string[];
  /** Of the last of them, in the shard's input. */
  readonly last: InputPlace;
}

interface WaitingRecord extends Required<InputPlace> {
  readonly uid: string;
}

/** A hub's event, or a shuffle's chunk, and then the numbers of a record within it. */
const EVENT_UID = /^([^/]+)\/([^/]+)\/(\d{1,15})((?:\.\d{1,15})*)$/;
/** A row that a stateful step made, which may wait beyond a later shuffle. */
const ROW_UID = /^[^/]+\/[^/]+\/[^/]+\/\d+\/\d+\/\d+(?:\.\d+)*$/;

/** Whether `uid` is the named one, or a record that was made of it. */
export function isWithin(uid: string, named: string): boolean {
  return uid === named || uid.startsWith(`${named}.`);
}

/** In the order of the stages. Empty if every shard is past it; throws if there is no such event. */
export async function findEvent(
  context: PipelineContext,
  manifest: Manifest,
  uid: string,
): Promise<Whereabouts[]> {
  if (ROW_UID.test(uid)) return inShuffles(context, manifest, uid);
  const [, stage, partition = "", digits, suffix = ""] = EVENT_UID.exec(uid) ?? [];
  if (stage === undefined) {
    const form = "<hub>/<partition>/<sequence number>, such as orders/3/1042";
    throw invalid(`"${uid}" names no event. Write ${form}, or orders/3/1042.7 for one record.`);
  }
  shardsIn(context, manifest, `${stage}/${partition}`);
  const shard = shardContextOf(context, manifest.generation, { stage, partition });
  const sequenceNumber = Number(digits);
  const records = suffix.split(".").slice(1).map(Number);
  const canonical = [`${stage}/${partition}/${sequenceNumber}`, ...records].join(".");
  if (canonical !== uid) throw invalid(`"${uid}" has a leading zero. Write ${canonical}.`);
  if (shard.stage.kind === "shuffle") return atPlace(shard, uid, sequenceNumber, records);

  const { state } = await loadShard(context, shard.address);
  if (sequenceNumber <= state.head.evaluatedThrough) return inShuffles(context, manifest, uid);
  const event = await waitingEvent(shard, state, sequenceNumber);
  if (records.length > 0) await checkHasRecord(shard, event, uid, records);
  return [{ stage, partition, uids: [uid], last: { sequenceNumber } }];
}

async function waitingEvent(
  shard: ShardContext,
  { head, waiting }: ShardState,
  sequenceNumber: number,
): Promise<HubEvent> {
  const name = `${shardName(shard.address)}/${sequenceNumber}`;
  const isIt = (event: HubEvent): boolean => event.sequenceNumber === sequenceNumber;
  const logged = waiting.find(isIt);
  if (logged) return logged;
  const info = await shard.hub.describePartition(shard.address.partition);
  if (sequenceNumber > info.lastSequenceNumber) {
    const last = info.lastSequenceNumber;
    const end = last < 0 ? "That partition has had none" : `That partition's last is ${last}`;
    throw invalid(`event ${name} does not exist. ${end}.`);
  }
  const isKept = sequenceNumber > head.position && sequenceNumber >= info.firstSequenceNumber;
  const [event] = isKept ? await readHub(shard, sequenceNumber, info.lastSequenceNumber, 1) : [];
  if (event && isIt(event)) return event;
  throw invalid(
    `event ${name} is no longer in the hub. If its shard has stopped at the gap, run ` +
      "`onceflow skip` without --event.",
  );
}

/** A uid that the source does not give would match nothing, and the event would reach the steps. */
async function checkHasRecord(
  { stage, address }: ShardContext,
  event: HubEvent,
  uid: string,
  [record = 0, ...madeLater]: readonly number[],
): Promise<void> {
  const { source } = nodesOfKind(stage.nodes, "source")[0] as SourceNode;
  const whole = `${shardName(address)}/${event.sequenceNumber}`;
  const origin = describeOrigin({ source: source.hub, partition: address.partition, event });
  let decoded: unknown;
  try {
    const { decode, readBody } = source;
    decoded = await (decode ? decode(event.body, origin) : readBody(event.body));
  } catch (error) {
    const problem = `${whole} cannot be decoded (${messageOf(error)})`;
    throw invalid(`record ${uid} does not exist: ${problem}. Skip the whole event.`);
  }
  const count = Array.isArray(decoded) ? decoded.length : 1;
  const isOwn = count > 1 && record < count;
  if (isOwn && madeLater.length === 0) return;
  const has = count === 1 ? "one record" : `${count} records, numbered from 0`;
  throw invalid(
    `record ${uid} does not exist in the source: ${whole} has ${has}. ` +
      `If a step such as flatMap makes it, skip ${isOwn ? `${whole}.${record}` : whole}.`,
  );
}

async function inShuffles(
  context: PipelineContext,
  manifest: Manifest,
  uid: string,
): Promise<Whereabouts[]> {
  const found: Whereabouts[] = [];
  for (const { stage, partition } of shardsIn(context, manifest)) {
    const shard = shardContextOf(context, manifest.generation, { stage, partition });
    if (shard.stage.kind !== "shuffle") continue;
    const records: WaitingRecord[] = [];
    for await (const record of waitingRecords(shard)) {
      if (isWithin(record.uid, uid)) records.push(record);
    }
    found.push(...whereaboutsOf(shard, records));
  }
  return found;
}

/** A search beyond a shuffle knows its suspect only by chunk and place, so `status` names it so. */
async function atPlace(
  shard: ShardContext,
  name: string,
  sequenceNumber: number,
  [place, ...rest]: readonly number[],
): Promise<Whereabouts[]> {
  if (place === undefined || rest.length > 0) {
    throw invalid(`${name} is no record of a chunk. Give the uid that the source's event has.`);
  }
  const { state } = await loadShard(shard, shard.address);
  const { evaluatedThrough } = state.head;
  const taken = recordsTakenOf(engineState(state, "$input"), sequenceNumber);
  if (sequenceNumber <= evaluatedThrough || place < taken) return [];
  // The chunk that comes next may be a repeat or have no records, and the suspect is then after it.
  const isNext = sequenceNumber === evaluatedThrough + 1 && place === taken;
  for await (const record of waitingRecords(shard, state)) {
    const isIt = record.sequenceNumber === sequenceNumber && record.record === place;
    if (isIt || isNext) return whereaboutsOf(shard, [record]);
    if (record.sequenceNumber > sequenceNumber) break;
  }
  throw invalid(`record ${name} does not exist.`);
}

function whereaboutsOf({ address }: ShardContext, records: WaitingRecord[]): Whereabouts[] {
  const last = records.at(-1);
  if (last === undefined) return [];
  const { stage, partition } = address;
  return [{ stage, partition, uids: [...new Set(records.map(({ uid }) => uid))], last }];
}

/** All that a shuffle shard has yet to take, less the chunks that it would drop. */
async function* waitingRecords(
  shard: ShardContext,
  loaded?: ShardState,
): AsyncGenerator<WaitingRecord> {
  const { address, store, paths, hub } = shard;
  const { lastSequenceNumber: end } = await hub.describePartition(address.partition);
  if (!loaded && (await readTail(store, paths)).head.evaluatedThrough >= end) return;
  const state = loaded ?? (await loadShard(shard, address)).state;
  const input = engineState(state, "$input");
  for await (const { sequenceNumber, body } of waitingEvents(shard, state, end)) {
    const where = `event ${sequenceNumber} of ${shardLabel(address)}`;
    const chunk = startsWithFrame(body) ? decodeChunk(body, where) : undefined;
    if (chunk?.from.pipeline !== address.pipeline) continue;
    if (chunk.from.generation !== address.generation) continue;
    const sender = heardFrom(input, chunk.from.stage, chunk.from.partition);
    if (chunk.number <= sender.chunks) continue;
    sender.chunks = chunk.number;
    const records = decodeRecords(chunk.records, chunk.from, where);
    for (let record = recordsTakenOf(input, sequenceNumber); record < records.length; record++) {
      yield { uid: records[record]!.item.uid, sequenceNumber, record };
    }
  }
}

async function* waitingEvents(
  shard: ShardContext,
  { head, waiting }: ShardState,
  end: number,
): AsyncGenerator<HubEvent> {
  yield* waiting;
  const { firstSequenceNumber } = await shard.hub.describePartition(shard.address.partition);
  for (let from = Math.max(head.position + 1, firstSequenceNumber); from <= end;) {
    const events = await readHub(shard, from, end, shard.plan.settings.maxBatchEvents);
    const last = events.at(-1)?.sequenceNumber;
    if (last === undefined) {
      const problem = `${shardLabel(shard.address)}: the hub did not give event ${from}.`;
      throw new OnceflowError("TIMED_OUT", problem);
    }
    yield* events;
    from = last + 1;
  }
}

async function readHub(
  { hub, stage, address, plan }: ShardContext,
  from: number,
  throughSequenceNumber: number,
  maxEvents: number,
): Promise<HubEvent[]> {
  const consumerGroup = stage.fetchConsumerGroup;
  const range = { partition: address.partition, from: { sequenceNumber: from } };
  const limits = { throughSequenceNumber, maxEvents, maxBytes: plan.settings.maxBatchBytes };
  try {
    if (consumerGroup !== undefined) return await hub.read({ consumerGroup, ...range, ...limits });
  } catch (error) {
    if (!hasCode(error, "NO_FETCH_GROUP")) throw error;
  }
  throw new OnceflowError(
    "NO_FETCH_GROUP",
    `${shardLabel(address)}: the event is looked for in hub "${stage.hub}", which has no fetch ` +
      'consumer group. Give it one, or deploy onError: "dead-letter", and the app sets the event aside.',
  );
}

function invalid(problem: string): OnceflowError {
  return new OnceflowError("INVALID_INPUT", problem);
}
