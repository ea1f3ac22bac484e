import { type DeadLetter, deadLetterPath } from "../engine/dead-letters/letters.js";
import { listDeadLetters } from "../engine/dead-letters/reentry.js";
import { deadLetterPrefix, type ShardAddress } from "../log/paths.js";
import type { BlobStore } from "../ports/blob-store.js";
import { encodeValue } from "../values/storable.js";
import type { Activity } from "./activity.js";
import type { DeadLetterStatus } from "./status-types.js";

const LETTERS_SHOWN = 20;
const PREVIEW_CHARACTERS = 300;

/** Finds the newest dead letters through the shards' activity, since a full listing has no bound. */
export class RecentLetters {
  /** By batch. A delivered batch's letters never change. */
  #known = new Map<string, readonly DeadLetterStatus[]>();

  async read(
    store: BlobStore,
    shards: readonly { readonly address: ShardAddress; readonly activity: Activity }[],
  ): Promise<DeadLetterStatus[]> {
    const batches = shards
      .flatMap(({ address, activity }) =>
        activity.lettered.map((batch) => ({ ...address, ...batch })),
      )
      .reverse()
      .sort((a, b) => b.deliveredAtMs - a.deliveredAtMs)
      .slice(0, LETTERS_SHOWN);
    const known = new Map<string, readonly DeadLetterStatus[]>();
    const letters: DeadLetterStatus[] = [];
    for (const batch of batches) {
      if (letters.length >= LETTERS_SHOWN) break;
      const idPrefix = deadLetterPath(batch, batch.batchId)
        .slice(deadLetterPrefix(batch.pipeline).length)
        .replace(/\.jsonl$/, "");
      const found = this.#known.get(idPrefix) ?? (await lettersOf(store, batch, idPrefix));
      known.set(idPrefix, found);
      letters.push(...found);
    }
    this.#known = known;
    return letters.slice(0, LETTERS_SHOWN);
  }
}

async function lettersOf(
  store: BlobStore,
  batch: ShardAddress & { readonly deliveredAtMs: number },
  idPrefix: string,
): Promise<DeadLetterStatus[]> {
  const { pipeline, stage, partition, deliveredAtMs: atMs } = batch;
  const letters: DeadLetterStatus[] = [];
  for await (const { id, letter } of listDeadLetters(store, pipeline, idPrefix)) {
    const { sequenceNumber, step, code, reason } = letter;
    const preview = previewOf(letter);
    letters.push({ id, atMs, stage, partition, sequenceNumber, step, code, reason, preview });
    if (letters.length === LETTERS_SHOWN) break;
  }
  return letters;
}

function previewOf({ value, body }: DeadLetter): string | null {
  if (value === undefined && body === undefined) return null;
  const text =
    value === undefined
      ? new TextDecoder().decode(body?.subarray(0, 4 * PREVIEW_CHARACTERS + 4))
      : encodeValue(value, "a dead letter");
  return text.length > PREVIEW_CHARACTERS ? `${text.slice(0, PREVIEW_CHARACTERS)}…` : text;
}
