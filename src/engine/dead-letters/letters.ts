import { crc32 } from "node:zlib";
import { type DeadLetterCode, messageOf } from "../../errors.js";
import { tooNew } from "../../log/frame.js";
import { deadLetterPrefix, padded, type ShardAddress } from "../../log/paths.js";
import type { Refused } from "../../operators/runtime/evaluation.js";
import { describeOrigin } from "../../operators/runtime/item.js";
import type { BlobStore } from "../../ports/blob-store.js";
import type { RowIdentity } from "../../ports/sink.js";
import { type Key, keyOf } from "../../values/key.js";
import type { EventOrigin } from "../../values/metadata.js";
import { asBuffer, decodeValue, encodeValue } from "../../values/storable.js";

/** An event or row that was refused, with what is needed to see why and to try it again. */
export interface DeadLetter extends EventOrigin {
  readonly code: DeadLetterCode;
  readonly reason: string;
  /** The source, step or sink that refused it. */
  readonly step: string;
  readonly uid?: string;
  readonly eventTime?: Date;
  readonly key?: Key;
  /** The record as the step got it. Absent if there was none, or if it cannot be stored. */
  readonly value?: unknown;
  /** The event's raw bytes, on its first dead letter. They do not cross a shuffle. */
  readonly body?: Uint8Array;
}

/** Where a redrive would put the record back, and what else it would need. */
export interface Reentry {
  readonly at: string;
  readonly identity?: RowIdentity;
  readonly finerNs?: number;
  readonly isDeleteEvent?: boolean;
}

export interface StoredLetter extends DeadLetter {
  /** Absent if the letter cannot be redriven. */
  readonly reentry?: Reentry;
}

const LETTER_FORMAT = 1;
const MAX_REASON_CHARACTERS = 2000;

/** Collects one batch's dead letters as JSON Lines. */
export class DeadLetterList {
  readonly #lines: Buffer[] = [];
  /** One event can hold thousands of bad records, and its body is needed only once. */
  readonly #bodiesKept = new Set<Uint8Array>();

  get count(): number {
    return this.#lines.length;
  }

  add(
    step: string,
    refused: Refused,
    code: DeadLetterCode,
    reason: unknown,
    reentry?: Reentry,
  ): void {
    const { origin, uid, timeMs, keyId } = refused;
    const { body } = origin.event;
    const letter: DeadLetter = {
      code,
      reason: messageOf(reason).slice(0, MAX_REASON_CHARACTERS),
      step,
      ...describeOrigin(origin),
      ...(uid !== undefined && { uid }),
      ...(timeMs !== undefined && { eventTime: new Date(timeMs) }),
      ...(keyId !== undefined && { key: keyOf(keyId) }),
      ...(body && !this.#bodiesKept.has(body) && { body: asBuffer(body) }),
    };
    if (body) this.#bodiesKept.add(body);
    this.#lines.push(Buffer.from(`${encodeLetter(letter, refused.value, reentry)}\n`));
  }

  toBytes(): Uint8Array | undefined {
    return this.#lines.length === 0 ? undefined : Buffer.concat(this.#lines);
  }
}

function encodeLetter(
  { partitionKey, ...letter }: DeadLetter,
  value: unknown,
  reentry?: Reentry,
): string {
  const line = { format: LETTER_FORMAT, ...letter, ...(partitionKey != null && { partitionKey }) };
  try {
    const whole = { ...line, ...(value !== undefined && { value }), ...(reentry && { reentry }) };
    return encodeValue(whole, "a dead letter");
  } catch {
    // Only a source can do without the value: it decodes the body again.
    return encodeValue(reentry?.at === "source" ? { ...line, reentry } : line, "a dead letter");
  }
}

export function decodeDeadLetters(lines: Uint8Array): StoredLetter[] {
  return asBuffer(lines)
    .toString()
    .split("\n")
    .filter((line) => line !== "")
    .map((line) => {
      const letter = decodeValue(line) as StoredLetter & { format?: number };
      const { format = LETTER_FORMAT } = letter;
      if (format > LETTER_FORMAT) throw tooNew("a dead letter", format, LETTER_FORMAT);
      delete letter.format;
      return letter;
    });
}

/** `suffix` tells a row that a sink refused from the batch's logged dead letters. */
export function deadLetterPath(address: ShardAddress, batchId: number, suffix = ""): string {
  const { pipeline, generation, stage, partition } = address;
  const shard = `${generation}/${stage}/${encodeURIComponent(partition)}`;
  return `${deadLetterPrefix(pipeline)}${shard}/${padded(batchId)}${suffix}.jsonl`;
}

/** A conflict means that an earlier delivery wrote them. */
export async function storeDeadLetters(
  store: BlobStore,
  path: string,
  lines: Uint8Array,
): Promise<void> {
  const metadata = { crc32: String(crc32(lines)) };
  await store.create(path, lines, { contentType: "application/x-ndjson", metadata });
}
