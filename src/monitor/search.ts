// What a shard's claim tells of a search for the work that kills the process.
import { placeOfSubject } from "../engine/claims/subjects.js";
import {
  type Claim,
  isOfWholeWork,
  standingOf,
  type Suspicion,
  suspicionIn,
} from "../log/claim.js";
import { type ShardId, shardName } from "../log/paths.js";
import type { Tail } from "../log/tail.js";
import type { Stage } from "../pipeline/plan.js";
import { plural } from "./format.js";
import type { PartitionStatus, SearchStatus } from "./status-types.js";

export interface Claimed {
  readonly stage: Stage;
  readonly shard: ShardId;
  readonly tail: Tail;
  readonly claim: Claim | undefined;
}

export function searchOf(claimed: Claimed, nowMs: number): SearchStatus | null {
  const { claim, tail } = claimed;
  // The claim is read after the log, and a search's small batches may have moved both on between.
  const isNewer = claim !== undefined && claim.batchId > tail.head.batchId;
  const suspicion = isNewer ? claim.suspicion : suspicionIn(claim, tail);
  if (suspicion === null) return null;
  // A claim counts the attempt in hand as a death, which is true only once the claim has run out.
  const isAttempt =
    claim?.doing === "evaluating" || (claim?.doing === "delivering" && isOfWholeWork(suspicion));
  const inHand = Number(isAttempt && standingOf(claim, tail, nowMs) === "live");
  const deaths = suspicion.deaths - inHand;
  if (deaths === 0) return null;
  const hasKilledAlone = suspicion.subjectDeaths > inHand || (isOfWholeWork(suspicion) && !inHand);
  const subject = hasKilledAlone ? suspicion.subject : null;
  const event = subject === null ? null : eventNamedBy(subject, claimed);
  const suspect = event && claimed.stage.kind === "source" ? `event ${event}` : subject;
  return { deaths, suspect: suspect ?? rangeOf(suspicion, claimed), event };
}

/** A sentence or two for each shard that has a search. `file` is the pipeline's. */
export function describeSearches(partitions: readonly PartitionStatus[], file: string): string[] {
  return partitions.flatMap(({ search, ...shard }) => {
    if (search === null) return [];
    const { deaths, suspect, event } = search;
    const died = `the process has died or frozen ${plural(deaths, "time")}`;
    const remedy = event ? ` To set it aside now, run: onceflow skip ${file} --event ${event}` : "";
    return `${shardName(shard)}: ${died}, and the suspect is ${suspect}.${remedy}`;
  });
}

/** As `skip --event` takes it. */
function eventNamedBy(subject: string, { shard }: Claimed): string | null {
  const place = placeOfSubject(subject);
  if (place === undefined) return null;
  const record = place.record === undefined ? "" : `.${place.record}`;
  return `${shardName(shard)}/${place.sequenceNumber}${record}`;
}

function rangeOf(suspicion: Suspicion, { stage, tail }: Claimed): string {
  // Each restart first resends the last batch, and meanwhile its claim speaks only of that.
  if (isOfWholeWork(suspicion)) return "not known";
  const { records, through } = suspicion;
  const from = tail.head.evaluatedThrough + 1;
  if (records === 0 || through < from) return "a timer or a window that is due";
  const isSource = stage.kind === "source";
  const last = isSource ? Math.min(through, from + records - 1) : through;
  const noun = isSource ? "event" : "chunk";
  return last === from ? `in ${noun} ${from}` : `among ${noun}s ${from}–${last}`;
}
