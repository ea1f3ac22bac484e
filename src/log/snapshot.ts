import { constants } from "node:buffer";
import type { HubEvent } from "../ports/hub.js";
import { type Codec, encodeFrame, valueOf } from "./codec.js";
import { type EventColumns, fromColumns, toColumns } from "./event-columns.js";
import { damaged, readFrame } from "./frame.js";
import { changesVersionOf } from "./old-cells.js";
import type { Head } from "./records.js";
import { applyStepChanges, type ShardState, stateBytesOf } from "./shard-state.js";
import type { Cells, StepChanges, StepData } from "./step-data.js";
import {
  fromStoredHead,
  headVersionOf,
  NEWEST_HEAD_VERSION,
  type StoredHead,
  toStoredHead,
} from "./stored-head.js";

/** A snapshot is this frame, then frames of changes that build the steps up from nothing. */
interface Opening {
  readonly name: string;
  readonly head: Head;
  readonly waiting: HubEvent[];
  readonly parts: number;
}

interface StoredOpening {
  readonly name: string;
  readonly head: StoredHead;
  readonly waiting: EventColumns;
  readonly parts: number;
}

const OPENING: Codec<Opening, StoredOpening> = {
  kind: "snapshot",
  newestVersion: NEWEST_HEAD_VERSION,
  versionFor: ({ head }) => headVersionOf(head),
  encode: ({ name, head, waiting, parts }, version) => ({
    name,
    head: toStoredHead(head, version),
    waiting: toColumns(waiting),
    parts,
  }),
  decode: ({ name, head, waiting, parts }, version) => ({
    name,
    head: fromStoredHead(head, version),
    waiting: fromColumns(waiting),
    parts,
  }),
};

const PART: Codec<StepChanges, StepChanges> = {
  kind: "snapshot",
  newestVersion: 3,
  versionFor: changesVersionOf,
  encode: (part) => part,
  decode: (stored) => stored,
};

/** A part this small stays in the processor's cache while it is encoded. */
const PART_CHARACTERS = 32_000;

/** Parts go straight into one buffer. Joining them at the end would hold the snapshot twice. */
export function encodeSnapshot(name: string, state: ShardState): Buffer {
  const openingOf = (parts: number): Buffer =>
    encodeFrame(OPENING, { name, head: state.head, waiting: state.waiting, parts });
  // The opening counts the parts, so it is written last, into room for its longest form.
  const partsStart = openingOf(Number.MAX_SAFE_INTEGER).length;
  // Twice the state holds most escapes and accents, and pages that are never written cost nothing.
  const likelyBytes = Math.min(partsStart + 2 * stateBytesOf(state), constants.MAX_LENGTH);
  let bytes = Buffer.allocUnsafe(likelyBytes);
  let end = partsStart;
  let parts = 0;
  for (const [step, data] of state.steps) {
    for (const part of partsOf(step, data)) {
      const frame = encodeFrame(PART, part);
      if (end + frame.length > bytes.length) bytes = grown(bytes, end, end + frame.length);
      bytes.set(frame, end);
      end += frame.length;
      parts++;
    }
  }
  const opening = openingOf(parts);
  bytes.set(opening, partsStart - opening.length);
  return bytes.subarray(partsStart - opening.length, end);
}

function grown(bytes: Buffer, usedBytes: number, neededBytes: number): Buffer<ArrayBuffer> {
  const larger = Buffer.allocUnsafe(
    Math.max(neededBytes, Math.min(2 * bytes.length, constants.MAX_LENGTH)),
  );
  bytes.copy(larger, 0, 0, usedBytes);
  return larger;
}

export function decodeSnapshot(name: string, bytes: Uint8Array, where: string): ShardState {
  let frame = readFrame(bytes, 0, where);
  const opening = valueOf(frame, OPENING, where);
  if (opening.name !== name) throw damaged(where, "holds another snapshot");
  const state: ShardState = { head: opening.head, waiting: opening.waiting, steps: new Map() };
  for (let part = 0; part < opening.parts; part++) {
    frame = readFrame(bytes, frame.endByte, where);
    applyStepChanges(state, valueOf(frame, PART, where));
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
