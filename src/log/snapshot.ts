import { type EventColumns, fromColumns, toColumns } from "./event-columns.js";
import { damaged, encodeFrame, readFrame, valueOf } from "./frame.js";
import type { Head } from "./records.js";
import { applyStepChanges, type ShardState } from "./shard-state.js";
import type { Cells, StepChanges, StepData } from "./step-data.js";

/** A snapshot is this frame, then frames of changes that build the steps up from nothing. */
interface Opening {
  readonly name: string;
  readonly head: Head;
  readonly waiting: EventColumns;
  readonly parts: number;
}

/** A part this small stays in the processor's cache while it is encoded. */
const PART_CHARACTERS = 32_000;

export function encodeSnapshot(name: string, state: ShardState): Buffer {
  const parts: Buffer[] = [];
  for (const [step, data] of state.steps) {
    for (const part of partsOf(step, data)) parts.push(encodeFrame("snapshot", part));
  }
  const waiting = toColumns(state.waiting);
  const opening: Opening = { name, head: state.head, waiting, parts: parts.length };
  return Buffer.concat([encodeFrame("snapshot", opening), ...parts]);
}

export function decodeSnapshot(name: string, bytes: Uint8Array, where: string): ShardState {
  let frame = readFrame(bytes, 0, where);
  const opening = valueOf<Opening>(frame, "snapshot", where);
  if (opening.name !== name) throw damaged(where, "holds another snapshot");
  const waiting = fromColumns(opening.waiting);
  const state: ShardState = { head: opening.head, waiting, steps: new Map() };
  for (let part = 0; part < opening.parts; part++) {
    frame = readFrame(bytes, frame.endByte, where);
    applyStepChanges(state, valueOf<StepChanges>(frame, "snapshot", where));
  }
  if (frame.endByte !== bytes.length) throw damaged(where, "has bytes after its end");
  return state;
}

function* partsOf(step: string, data: StepData): Generator<StepChanges> {
  const common = { step, shape: data.shape, watermarkMs: data.watermarkMs, droppedBuckets: [] };
  let buckets: [string, Cells][] = [];
  let characters = 0;
  for (const [name, bucket] of data.buckets) {
    let cells: string[] = [];
    buckets.push([name, cells]);
    for (const [key, value] of bucket) {
      if (characters > PART_CHARACTERS) {
        yield { ...common, buckets };
        buckets = [[name, (cells = [])]];
        characters = 0;
      }
      cells.push(key, value);
      characters += key.length + value.length;
    }
  }
  yield { ...common, buckets };
}
