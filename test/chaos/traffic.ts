// What the storage requests that pass the proxy reveal, read from HTTP alone.
import { ClaimWatch } from "./claims.js";
import type { RowWrite } from "./judge.js";
import type { StorageRequest, StorageResponse } from "./proxy.js";

export type WriteKind = "log" | "blob" | "table";

const SEGMENT = /\/onceflow\/billing\/\d+\/([^/]+)\/(\d+)\/log\/(\d+)-/;
const CLAIM = /\/onceflow\/billing\/(.+)\/claim$/;

/** Which part of a batch's work this is, if any. Claims and the host's own bookkeeping are none. */
export function writeKindOf({ service, method, url }: StorageRequest): WriteKind | undefined {
  if (method === "GET" || method === "HEAD") return undefined;
  if (service === "table") return /\/Tables\b/.test(url) ? undefined : "table";
  if (url.includes("comp=appendblock")) return "log";
  return url.includes("/receipts/") ? "blob" : undefined;
}

/** A transaction that failed is still answered with 202, and has the failure in its body. */
export function succeeded(request: StorageRequest, { status, body }: StorageResponse): boolean {
  const isTransaction = request.url.includes("$batch");
  return status < 300 && !(isTransaction && /^HTTP\/1\.1 [3-5]/m.test(body.toString()));
}

export class Traffic {
  /** Every row of every table write that succeeded, in order of effect. */
  readonly rowWrites: RowWrite[] = [];
  deletedSegments = 0;
  readonly claims = new ClaimWatch();
  /** Appends that storage turned down, since the log had moved on or the segment was gone. */
  readonly fencedAppends = { overtaken: 0, deleted: 0 };
  /** By stage and partition, the highest index that the log is known to have reached. */
  readonly #segments = new Map<string, Map<string, number>>();
  /** By ownership blob, the caller that last claimed it. */
  readonly #owners = new Map<string, string>();

  observe(request: StorageRequest, response: StorageResponse): void {
    const kind = writeKindOf(request);
    if (kind === "log" && response.status === 412) this.fencedAppends.overtaken++;
    if (kind === "log" && response.status === 404) this.fencedAppends.deleted++;
    if (!succeeded(request, response)) return;
    if (kind === "table") this.rowWrites.push(...rowsIn(request.body));

    const path = decodeURIComponent(request.url.replace(/\?.*/, ""));
    if (request.method === "PUT" && path.includes("/ownership/")) {
      this.#owners.set(path, request.caller);
    }
    const [, claimed] = CLAIM.exec(path) ?? [];
    if (request.method === "PUT" && claimed) this.claims.written(claimed, request.body);
    const [, stage, partition = "", index] = SEGMENT.exec(path) ?? [];
    if (stage === undefined) return;
    const isDeletion = request.method === "DELETE";
    if (isDeletion) this.deletedSegments++;
    // A new segment alone proves nothing: the roll that made it may have lost its race.
    else if (kind !== "log") return;
    const reached = Number(index) + (isDeletion ? 1 : 0);
    const shards = this.#segments.get(stage) ?? new Map<string, number>();
    shards.set(partition, Math.max(shards.get(partition) ?? 0, reached));
    this.#segments.set(stage, shards);
  }

  /** By stage, how often its shards moved on to a new segment. */
  get rolls(): Record<string, number> {
    return Object.fromEntries(
      [...this.#segments].map(([stage, shards]) => [
        stage,
        [...shards.values()].reduce((sum, index) => sum + index, 0),
      ]),
    );
  }

  ownsPartitions(caller: string): boolean {
    return [...this.#owners.values()].includes(caller);
  }
}

/** Each entity is one line of JSON, alone or within a transaction's multipart body. */
function rowsIn(body: Buffer): RowWrite[] {
  const lines = body.toString().match(/^\{.*\}/gm);
  if (!lines) throw new Error("A table write held no row. Was one deleted?");
  return lines.map((line) => {
    const { RowKey, payments } = JSON.parse(line);
    if (typeof RowKey !== "string" || !Number.isInteger(Number(payments))) {
      throw new Error("A table write held a row with no key or no count.");
    }
    return { account: RowKey, payments: Number(payments) };
  });
}
