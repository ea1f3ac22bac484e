import { type Body, chunkIn, type Head, recordsIn, versionOf } from "./stored-format.js";
import { violated } from "./violation.js";

/** With the version of the manifest that keeps older code away from each. */
const FEATURES = {
  "time in logs": 2,
  "unfinished batches": 3,
  "indexes in state": 3,
  "migrations in parts": 3,
  "former names": 3,
  "details in chunks": 4,
  changes: 4,
  decimals: 4,
  lateness: 4,
};

export type Feature = keyof typeof FEATURES;

const DECIMAL = '{"$":"decimal"';

export function checkManifestVersion(bytes: Uint8Array, features: readonly Feature[]): void {
  const tooNew = features.find((feature) => !(FEATURES[feature] <= versionOf(bytes)));
  if (tooNew === undefined) return;
  const problem = `a manifest of version ${versionOf(bytes)} lists "${tooNew}"`;
  violated("8 Stored bytes are checked", problem);
}

/** Those that the manifest must list before this record is in the log. */
export function featuresUsed(head: Head, { batch, upgrade }: Body): Set<Feature> {
  const used = new Set<Feature>(head.unfinished ? ["unfinished batches"] : []);
  for (const { step, buckets } of (batch ?? upgrade)?.changes ?? []) {
    if (step.startsWith("$ledger/")) used.add("changes");
    if (buckets.some(([, cells]) => cells.some((cell) => cell?.includes(DECIMAL)))) {
      used.add("decimals");
    }
  }
  for (const body of batch?.chunks.flatMap(({ bodies }) => bodies) ?? []) {
    const { text, details } = recordsIn(chunkIn(body));
    if (text.includes(DECIMAL)) used.add("decimals");
    if (versionOf(body) >= 4) used.add("details in chunks");
    else if (details) violated("8 Stored bytes are checked", "older code would misread a chunk");
  }
  return used;
}
