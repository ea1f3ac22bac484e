import type { Count } from "../coverage.js";
import { checkManifestVersion, type Feature, featuresUsed } from "./features.js";
import { ShardLedger, type Snapshot, snapshotIn } from "./shard-ledger.js";
import { type Body, framesIn, type Head, type Manifest, type Summary } from "./stored-format.js";
import { violated } from "./violation.js";

export interface Writer {
  readonly name: string;
  /** The version of the pipeline's code that it runs. */
  readonly code: number;
  readonly acceptsLoss: boolean;
  /** The oldest manifest that its work in hand can be using. */
  readonly manifest: Manifest | undefined;
}

const SHARD_BLOB =
  /^sim\/((\d+)\/([^/]+)\/([^/]+))\/(checkpoint|claim|log|snapshots|spill)\/?(.*)$/;

/** When a record was written is no part of the state. */
const textOf = (head: Head): string => JSON.stringify({ ...head, writtenAtMs: 0 });

function broken(message: string): never {
  violated("1 One history", message);
}

/** Watches every change to the log's blobs, and keeps each shard's one true history. */
export class LogChecker {
  /** The manifest's; 0 until there is one. */
  generation = 0;
  readonly shards = new Map<string, ShardLedger>();
  /** Those that the manifest lists. */
  #features: readonly Feature[] = [];
  readonly #blobs = new Map<string, Uint8Array>();
  readonly #deleted = new Set<string>();
  /** Which code registered each generation's plan versions. */
  readonly #codeOfPlan = new Map<string, number>();

  constructor(private readonly count: Count) {}

  /** Gives the shard's ledger if this write created the shard. */
  written(name: string, bytes: Uint8Array, writer: Writer, nowMs: number): ShardLedger | undefined {
    const [value] = framesIn(bytes, name);
    this.#blobs.set(name, bytes);
    if (name === "sim/manifest") {
      const { generation, planVersion } = value as { generation: number; planVersion: number };
      if (generation < this.generation) broken(`the manifest went back to ${generation}`);
      this.generation = generation;
      this.#features = (value as { features?: Feature[] }).features ?? [];
      checkManifestVersion(bytes, this.#features);
      const plan = `${generation}/${planVersion}`;
      if (!this.#codeOfPlan.has(plan)) this.#codeOfPlan.set(plan, writer.code);
    }
    const [, label = "", generation, stage = "", partition = "", kind] =
      SHARD_BLOB.exec(name) ?? [];
    if (kind !== "checkpoint") return undefined;

    const { segment } = value as { segment: string };
    const shard = this.shards.get(label);
    if (shard === undefined) {
      const start = this.#snapshot(label, segment);
      // A creator that lost the race for the manifest can outlive its own blobs.
      if (start === undefined && Number(generation) < this.generation) return undefined;
      if (start === undefined) broken(`${name} names a snapshot that does not exist`);
      const created = new ShardLedger(Number(generation), stage, partition, nowMs, segment, start);
      this.shards.set(label, created);
      return created;
    }
    if (shard.generation < this.generation) return undefined;
    const index = shard.segments.indexOf(segment);
    if (index < shard.checkpointIndex) broken(`${name} moved back, or off the log, to ${segment}`);
    shard.checkpointIndex = index;
    return undefined;
  }

  /** A writer that is still cached in a deleted segment must find it gone. */
  segmentCreated(name: string): void {
    if (this.#deleted.has(name)) broken(`${name} was cleaned up, and is open for appends again`);
  }

  deleted(name: string): void {
    this.#deleted.add(name);
    this.#blobs.delete(name);
    const [, label = "", generation, , , kind, blob = ""] = SHARD_BLOB.exec(name) ?? [];
    if (Number(generation) < this.generation) return this.count("old generation cleaned up");
    this.count("blob cleaned up");
    const shard = this.shards.get(label);
    const isNeeded =
      kind === "spill"
        ? shard?.spills.has(blob) && parseInt(blob) >= shard.checkpointIndex
        : shard && shard.segments.indexOf(blob) >= shard.checkpointIndex;
    if (isNeeded || kind === undefined || kind === "checkpoint" || kind === "claim") {
      broken(`${name} was deleted, and recovery needs it`);
    }
  }

  /** Checks that the record can come next, and gives it. `advance` then makes it part of the log. */
  appended(name: string, bytes: Uint8Array, writer: Writer) {
    const [, label = "", , , , , segment] = SHARD_BLOB.exec(name) ?? [];
    const shard = this.shards.get(label);
    if (shard === undefined || segment !== shard.segments.at(-1)) {
      broken(`${writer.name} appended to ${name}, which is not the log's last segment`);
    }
    const frames = framesIn(bytes, name);
    const summary = frames.at(-1) as Summary;
    const { kind, head } = summary;
    const before = shard.head;
    const what = `${label}: ${kind} record ${head.recordNumber}`;
    if (shard.isRetired) broken(`${what} follows the generation's end`);
    if (head.recordNumber !== before.recordNumber + 1) {
      broken(`${what} follows record ${before.recordNumber}`);
    }
    if (head.batchId !== before.batchId + (kind === "batch" ? 1 : 0)) {
      broken(`${what} has batch ${head.batchId} after ${before.batchId}`);
    }
    const code = this.#codeOfPlan.get(`${shard.generation}/${head.planVersion}`);
    if (head.planVersion < before.planVersion || (kind === "batch" && code !== writer.code)) {
      broken(`${what} is from code ${writer.code}, and the log belongs to code ${code}`);
    }

    const spill = summary.body?.spill;
    if (spill !== undefined) {
      const spilled = this.#blobs.get(`sim/${label}/spill/${spill}`);
      if (spilled === undefined) broken(`${what} names a spill that does not exist`);
      frames.unshift(...framesIn(spilled, spill));
      shard.spills.add(spill);
      this.count("spill");
    }
    const body = (frames.length > 1 ? frames[0] : {}) as Body;
    for (const feature of featuresUsed(head, body)) {
      if (feature === "decimals") this.count("decimals stored");
      if (feature === "details in chunks") this.count("chunk with details");
      if (this.#features.includes(feature) || shard.generation !== this.generation) continue;
      const problem = `${what} uses "${feature}", and the manifest has no word of it`;
      violated("8 Stored bytes are checked", problem);
    }
    return { shard, summary, body };
  }

  advance(shard: ShardLedger, { kind, head, next = "" }: Summary, { batch, upgrade }: Body): void {
    shard.head = head;
    shard.isRetired = kind === "retired";
    for (const step of upgrade?.discarded ?? []) shard.state.drop(`${step}|`);
    for (const [from, to] of upgrade?.renamed ?? []) shard.state.rename(from, to);
    for (const changes of (batch ?? upgrade)?.changes ?? []) shard.state.apply(changes);
    if (upgrade?.changes.some(({ buckets }) => buckets.length > 0)) this.count("state migrated");
    if (upgrade?.discarded.some((step) => step.startsWith("$old/"))) {
      this.count("state migrated in several records");
    }
    if (kind !== "seal") return;

    shard.segments.push(next);
    this.count("roll");
    if (shard.waiting.length > 0) this.count("snapshot with waiting events");
    const snapshot = this.#snapshot(shard.label, next);
    const what = `${shard.label}: snapshot ${next}`;
    if (snapshot === undefined && shard.generation < this.generation) return;
    if (snapshot === undefined) broken(`${what} does not exist`);
    if (String(snapshot.waiting) !== String(shard.waiting)) {
      const problem = `has waiting events [${snapshot.waiting}], not [${shard.waiting}]`;
      violated("2 Every event once", `${what} ${problem}`);
    }
    const isSameHead = textOf(snapshot.head) === textOf(head);
    const difference = isSameHead ? snapshot.state.differenceFrom(shard.state) : "its head";
    if (difference !== undefined) broken(`${what} differs from the log in ${difference}`);
  }

  /** The blobs that loading a shard would read now. */
  neededBy(shard: ShardLedger): string[] {
    const segments = shard.segments.slice(shard.checkpointIndex);
    const spills = [...shard.spills].filter((name) => parseInt(name) >= shard.checkpointIndex);
    return [
      "checkpoint",
      `snapshots/${segments[0]}`,
      ...segments.map((name) => `log/${name}`),
      ...spills.map((name) => `spill/${name}`),
    ].map((name) => `sim/${shard.label}/${name}`);
  }

  #snapshot(label: string, segment: string): Snapshot | undefined {
    const name = `sim/${label}/snapshots/${segment}`;
    const bytes = this.#blobs.get(name);
    return bytes && snapshotIn(bytes, name);
  }
}
