import { isDeepStrictEqual } from "node:util";
import { hasCode } from "../errors.js";
import type { BlobStore } from "../ports/blob-store.js";
import { type Codec, decodeFrame, encodeFrame } from "./codec.js";
import type { ShardPaths } from "./paths.js";
import type { Tail } from "./tail.js";

/** A holder renews its claim well within this, so one that has not is dead or frozen. */
export const CLAIM_LASTS_MS = 12_000;

/**
 * A writer's notice, beside a shard's log, that it is at work on a batch. It is only advice, which
 * spares others from repeating the work: the log alone decides who commits. These types are stored
 * as they are.
 */
export interface Claim {
  /** A random token of the writer. */
  readonly holder: string;
  readonly renewedAtMs: number;
  readonly batchId: number;
  /** The last two give the claim up. With "owing", the batch is in the log and not yet delivered. */
  readonly doing: "evaluating" | "committing" | "delivering" | "owing" | "nothing";
  /** What the next holder is to go by. During an attempt it counts that attempt as a death. */
  readonly suspicion: Suspicion | null;
}

/** What is known of work that processes have died in. */
export interface Suspicion {
  readonly deaths: number;
  /** The work that the last of them had in hand, less what has since passed. */
  readonly records: number;
  readonly firings: number;
  /** The last event that was on offer to it. */
  readonly through: number;
  /** The one event, record, firing or delivery that it had in hand, if it had only one. */
  readonly subject: string | null;
  /** How many in a row have died with that alone. */
  readonly subjectDeaths: number;
  /** When a process that lived last halted the shard for it. */
  readonly haltedAtMs: number | null;
}

/** Whether the work was a delivery or a migration, which cannot be made smaller. */
export function isOfWholeWork({ records, firings }: Suspicion): boolean {
  return records === 0 && firings === 0;
}

export interface FoundClaim {
  /** Undefined if the blob is missing, or cannot be understood. */
  readonly claim: Claim | undefined;
  readonly etag: string | undefined;
}

// Version 1 is skipped, so that code from before claims takes one for a newer format.
const CLAIM: Codec<Claim, Claim> = {
  kind: "claim",
  newestVersion: 3,
  versionFor: () => 3,
  encode: (claim) => claim,
  decode: (stored) => stored,
};

export async function readClaim(store: BlobStore, paths: ShardPaths): Promise<FoundClaim> {
  const blob = await store.read(paths.claim);
  try {
    return { claim: blob && decodeFrame(blob.bytes, CLAIM, paths.claim), etag: blob?.etag };
  } catch (error) {
    // No result rests on a claim, so a damaged one is simply replaced.
    if (!hasCode(error, "LOG_DAMAGED", "FORMAT_TOO_NEW")) throw error;
    return { claim: undefined, etag: blob?.etag };
  }
}

/** Gives the new ETag, or undefined if another writer came first. */
export async function writeClaim(
  store: BlobStore,
  paths: ShardPaths,
  claim: Claim,
  etag: string | undefined,
): Promise<string | undefined> {
  const bytes = encodeFrame(CLAIM, claim);
  const outcome = await (etag === undefined
    ? store.create(paths.claim, bytes)
    : store.replace(paths.claim, bytes, etag));
  if (outcome.kind === "written") return outcome.etag;
  // The conflict may be with our own request, repeated.
  const found = await readClaim(store, paths);
  return isDeepStrictEqual(found.claim, claim) ? found.etag : undefined;
}

/** "over" if it was given up or the log shows its batch delivered; "abandoned" if work is left. */
export function standingOf(
  claim: Claim | undefined,
  tail: Tail,
  nowMs: number,
): "live" | "abandoned" | "over" {
  if (claim === undefined || claim.doing === "nothing" || showsDelivered(tail, claim.batchId))
    return "over";
  const isRenewed = Math.abs(nowMs - claim.renewedAtMs) < CLAIM_LASTS_MS;
  return isRenewed && claim.doing !== "owing" ? "live" : "abandoned";
}

export function showsDelivered({ head, lastKind }: Tail, batchId: number): boolean {
  return batchId <= (lastKind === "batch" ? head.batchId - 1 : head.batchId);
}

/** Only while the log is where the claim left it. */
export function suspicionIn(claim: Claim | undefined, { head }: Tail): Suspicion | null {
  const isBeforeCommit = claim?.doing === "evaluating" || claim?.doing === "committing";
  const isCurrent = claim?.batchId === head.batchId + (isBeforeCommit ? 1 : 0);
  // A note that the evaluation was survived holds on either side of the commit.
  const isSurvivor = claim?.doing === "committing" && claim.batchId === head.batchId;
  return isCurrent || isSurvivor ? claim.suspicion : null;
}
