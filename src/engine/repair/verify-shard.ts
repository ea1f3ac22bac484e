import { isDeepStrictEqual } from "node:util";
import type { PipelineContext } from "../context.js";
import { deadLetterPath } from "../dead-letters/letters.js";
import { resetUnfinished } from "../commit/shard.js";
import { type Checkpoint, readCheckpoint } from "../../log/checkpoint.js";
import { toColumns } from "../../log/event-columns.js";
import { damaged, soleFrameOf } from "../../log/frame.js";
import { indexOf, type ShardAddress, shardLabel, ShardPaths } from "../../log/paths.js";
import {
  type StoredRecord,
  storedRecordsIn,
  type Summary,
  toRecord,
} from "../../log/record-codec.js";
import type { LogRecord } from "../../log/records.js";
import { applyRecord, faultIn, type ShardState } from "../../log/shard-state.js";
import { decodeSnapshot } from "../../log/snapshot.js";
import type { BlobInfo } from "../../ports/blob-store.js";
import type { Findings } from "./findings.js";

/** Clean-up goes by the app's clock, which may be ahead of the storage service's. */
const CLOCK_SKEW_MS = 5 * 60_000;

export function verifyShard(
  context: PipelineContext,
  address: ShardAddress,
  findings: Findings,
): Promise<void> {
  return new ShardCheck(context, address, findings).run();
}

/** Walks one shard's log from its oldest segment, and picks up again after each damaged part. */
class ShardCheck {
  readonly #paths: ShardPaths;
  /** Whether these are damage or clean-up is judged at the end. */
  readonly #missing: string[] = [];
  /** What the records so far add up to. Undefined from a damaged one until the next snapshot. */
  #state: ShardState | undefined;
  #last: Summary | undefined;
  #letterPath: string | undefined;

  constructor(
    private readonly context: PipelineContext,
    private readonly address: ShardAddress,
    private readonly findings: Findings,
  ) {
    this.#paths = new ShardPaths(address);
  }

  async run(): Promise<void> {
    const { findings } = this;
    const { store } = this.context;
    const paths = this.#paths;
    findings.checked.shards++;
    // In this order, whatever is known to exist was written before anything that leads to it is read.
    const checkpoint = await findings.attempt(() => readCheckpoint(store, paths));
    const blobs: BlobInfo[] = [];
    for await (const blob of store.list(paths.prefix)) blobs.push(blob);
    const folder = paths.segment("");
    const written = blobs
      .filter(({ name, size }) => name.startsWith(folder) && size > 0 && indexOf(name) >= 0)
      .map(({ name }) => name.slice(folder.length));
    const unvisited = new Set([...written, ...(checkpoint ? [checkpoint.segment] : [])].sort());

    const [oldest] = unvisited;
    for (let segment = oldest; segment !== undefined;) {
      unvisited.delete(segment);
      await this.#checkSnapshot(segment, checkpoint);
      const isWhole = await this.#checkSegment(segment);
      const next = isWhole ? this.#last?.next : undefined;
      for (const stray of unvisited) {
        if (stray === next || indexOf(stray) > indexOf(next ?? segment)) continue;
        unvisited.delete(stray);
        findings.add(damaged(paths.segment(stray), "is in use, though no seal leads to it"));
      }
      const [later] = unvisited;
      if (isWhole && next === undefined && later !== undefined) {
        findings.add(damaged(paths.segment(segment), "has lost records from its end"));
      }
      if (next === undefined && later !== undefined) this.#state = this.#last = undefined;
      segment = next ?? later;
    }
    if (this.#last?.kind === "retired") findings.add(resetUnfinished(shardLabel(this.address)));
    if (oldest !== undefined) await this.#judgeMissing(blobs, oldest, checkpoint);
  }

  async #checkSnapshot(name: string, checkpoint: Checkpoint | undefined): Promise<void> {
    const { findings } = this;
    const path = this.#paths.snapshot(name);
    const bytes = await this.#read(path);
    const snapshot = bytes && (await findings.attempt(() => decodeSnapshot(name, bytes, path)));
    if (snapshot === undefined) return;
    findings.checked.snapshots++;
    if (checkpoint?.segment === name && !isDeepStrictEqual(checkpoint.head, snapshot.head)) {
      findings.add(damaged(this.#paths.checkpoint, "disagrees with its snapshot"));
    }
    if (this.#state === undefined) this.#state = snapshot;
    else if (!isDeepStrictEqual(contentOf(this.#state), contentOf(snapshot))) {
      findings.add(damaged(path, "differs from what the log before it adds up to"));
    }
  }

  /** False if the segment could not be read to its end. */
  async #checkSegment(name: string): Promise<boolean> {
    const path = this.#paths.segment(name);
    const bytes = await this.#read(path);
    if (bytes === undefined) return false;
    this.findings.checked.segments++;
    let recordNumber = (this.#state ?? this.#last)?.head.recordNumber;
    this.#last = undefined;
    const isWhole = await this.findings.attempt(async () => {
      for (const stored of storedRecordsIn(bytes, path)) {
        const { head } = stored.summary;
        if (this.#last?.kind === "seal" || this.#last?.kind === "retired") {
          throw damaged(path, "has a record after its end");
        }
        if (recordNumber !== undefined && head.recordNumber !== recordNumber + 1) {
          const fault = `record ${head.recordNumber} follows record ${recordNumber}`;
          this.findings.add(damaged(path, `is out of order: ${fault}`));
          this.#state = undefined;
        }
        recordNumber = head.recordNumber;
        this.#last = stored.summary;
        this.#apply(await this.findings.attempt(() => this.#recordOf(stored, path)), path);
      }
      return true;
    });
    return isWhole ?? false;
  }

  async #recordOf({ summary, body }: StoredRecord, path: string): Promise<LogRecord | undefined> {
    if (summary.body?.spill === undefined) return toRecord(summary, body, path);
    const spillPath = this.#paths.spill(summary.body.spill);
    const bytes = await this.#read(spillPath);
    if (bytes) this.findings.checked.spills++;
    return bytes && toRecord(summary, soleFrameOf(bytes, spillPath), spillPath);
  }

  #apply(record: LogRecord | undefined, path: string): void {
    const { findings } = this;
    findings.checked.records++;
    // Only a later record shows that a batch, and with it its dead letters, was delivered.
    if (this.#letterPath) findings.loggedLetterPaths.add(this.#letterPath);
    const hasLetters = record?.kind === "batch" && record.batch.deadLetters !== undefined;
    this.#letterPath = hasLetters ? deadLetterPath(this.address, record.head.batchId) : undefined;

    const fault = record && this.#state && faultIn(record, this.#state);
    if (fault) findings.add(damaged(path, `is out of order: ${fault}`));
    if (record === undefined || fault) this.#state = undefined;
    else if (this.#state) applyRecord(this.#state, record);
  }

  /**
   * Clean-up deletes an index only if it is below the checkpoint, and it and all before it are past
   * retention. It may be at work now, or have been cut short, so whatever it could take may be gone.
   */
  async #judgeMissing(
    blobs: readonly BlobInfo[],
    oldest: string,
    checkpoint: Checkpoint | undefined,
  ): Promise<void> {
    const { store, plan } = this.context;
    const paths = this.#paths;
    const { retentionMs } = plan.settings;
    const retainFromMs = (await store.serviceTimeMs()) - retentionMs + CLOCK_SKEW_MS;
    const retained = blobs.filter((blob) => retentionMs > 0 && blob.modifiedAtMs > retainFromMs);
    const modifiedAtMs = (path: string): number | undefined =>
      retained.find(({ name }) => name === path)?.modifiedAtMs;

    // A paused writer can leave a snapshot of an old index, but only later than the next real one.
    const orphan = retained.find(
      (blob) =>
        blob.name.startsWith(paths.snapshot("")) &&
        indexOf(blob.name) === indexOf(oldest) - 1 &&
        blob.modifiedAtMs <= (modifiedAtMs(paths.snapshot(oldest)) ?? -Infinity),
    );
    if (orphan) {
      const path = paths.segment(orphan.name.slice(paths.snapshot("").length));
      this.findings.add(damaged(path, "is missing or empty"));
    }
    if (this.#missing.length === 0) return;

    const now = checkpoint && (await readCheckpoint(store, paths));
    const keptFromIndex = retained
      .filter(({ name, size }) => name.startsWith(paths.segment("")) && size > 0)
      .reduce((least, { name }) => Math.min(least, indexOf(name)), indexOf(now?.segment ?? ""));
    for (const path of this.#missing) {
      if (!(indexOf(path) < keptFromIndex)) this.findings.add(damaged(path, "is missing"));
    }
  }

  async #read(path: string): Promise<Uint8Array | undefined> {
    const blob = await this.context.store.read(path);
    if (blob === undefined) this.#missing.push(path);
    return blob?.bytes;
  }
}

function contentOf({ head, waiting, steps }: ShardState): unknown {
  const kept = [...steps].map(([name, { shape, watermarkMs, buckets }]) => {
    // A packed bucket keeps its cells where no comparison would see them.
    const cells = new Map([...buckets].map(([bucket, ofBucket]) => [bucket, new Map(ofBucket)]));
    return [name, { shape, watermarkMs, cells }] as const;
  });
  return { head, waiting: toColumns(waiting), steps: new Map(kept) };
}
