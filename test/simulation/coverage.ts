import { REQUEST_FAULTS, SYSTEM_FAULTS } from "./scenario.js";

/** The risky branches. A simulation that never reaches one proves nothing about it. */
const BRANCHES = [
  "batch committed",
  "events logged to wait for the interval",
  "append lost a race",
  "own append found after a lost response",
  "append landed after its writer gave up",
  "batch resent",
  "writer met a cleaned-up segment",
  "writer met a retired log",
  "spill",
  "roll",
  "snapshot with waiting events",
  "checkpoint move lost a race",
  "blob cleaned up",
  "old generation cleaned up",
  "gap fetched",
  "compacted event passed over",
  "gap stopped a shard",
  "loss accepted",
  "shuffled records lost",
  "keyed write lost a race",
  "stale keyed write refused",
  "row sent to a hub twice",
  "chunk sent twice",
  "chunk of an old generation sent",
  "batch with several chunks for one destination",
  "state migrated",
  "state migrated in several records",
  "old code refused",
  "damage stopped a shard",
  "newer format stopped a shard",
  "callback threw after changing its state",
  "late event",
  "event late for only one of its windows",
  "late event after an idle spell",
  "window closed",
  "watermark moved past a silent partition",
  "watermark moved by idle time",
  "watermark moved with no chunk",
  "partition woke",
  "source held for another",
  "sender held for a receiver",
  "held events left in the hub",
  "held events brought again",
  "hold ended",
  "held shard let go",
  "session closed",
  "repeat dropped",
  "events joined",
  "window joined",
  "timer fired",
  "batch left events waiting",
  "batch ended within a chunk",
  "step paused",
  "join paused",
  "step paused before another in its stage",
  "call failed",
  "call's result kept for another attempt",
  "claim renewed",
  "claim taken over",
  "batch among ticking instances",
  "process killed by its work",
  "event set aside at its source",
  "event set aside after the shuffle",
  "timer set aside",
] as const;

export const COUNTED = [...REQUEST_FAULTS, ...SYSTEM_FAULTS, ...BRANCHES];

export type Counted = (typeof COUNTED)[number];
export type Counts = Partial<Record<Counted, number>>;
export type Count = (what: Counted) => void;

export function addCounts(total: Counts, more: Counts): void {
  for (const name of Object.keys(more) as Counted[]) {
    total[name] = (total[name] ?? 0) + (more[name] ?? 0);
  }
}
