import type { BlobStore } from "../ports/blob-store.js";
import { type Codec, decodeFrame, encodeFrame } from "./codec.js";
import { manifestPath } from "./paths.js";
import type { StepShape } from "./step-data.js";

/** As much of a plan as tells one deployment from another, and says what stored data means. */
export interface PlanOutline {
  readonly stages: readonly { readonly name: string; readonly hub: string }[];
  readonly steps: readonly {
    readonly name: string;
    readonly stage: string;
    readonly shape: StepShape;
  }[];
  readonly sinks: readonly string[];
  /** The other steps, and settings that quiet shards must hear of. Only ever compared. */
  readonly rest: readonly string[];
  /** The channels that a watermark crosses, if any does. It comes with "time in logs". */
  readonly timedChannels?: readonly string[];
  /** The inputs that take changes, if any does, with the steps that make them. */
  readonly ledgers?: readonly {
    readonly consumer: string;
    readonly port: number;
    readonly makers: readonly string[];
    /** Each way through the unions before it, and the step that it starts from. */
    readonly ways: readonly (readonly [branch: string, maker: string])[];
  }[];
}

export interface StageManifest {
  readonly name: string;
  readonly hubCreatedAtMs: number;
  /** Each has a checkpoint. A shuffle stage's are its keys' destinations, and never change. */
  readonly partitions: readonly string[];
  readonly partitionsAtStart: number;
}

/** What a pipeline stores that older code would not understand, with the version that says so. */
const FEATURE_VERSIONS = {
  "time in logs": 2,
  "unfinished batches": 3,
  "indexes in state": 3,
  "migrations in parts": 3,
  "former names": 3,
  "details in chunks": 4,
  changes: 4,
  decimals: 4,
  lateness: 4,
} as const;

export type Feature = keyof typeof FEATURE_VERSIONS;

/** A step or sink that a deployment renamed or discarded. */
export interface FormerName {
  readonly name: string;
  /** The first plan version in which it no longer had the name. */
  readonly planVersion: number;
  /** Null if it was discarded. */
  readonly renamedTo: string | null;
}

export interface Manifest {
  readonly generation: number;
  readonly planVersion: number;
  readonly plan: PlanOutline;
  /** When the process that registered the plan started. Older processes cannot replace it. */
  readonly registrantStartedAtMs: number;
  readonly keyHash: "fnv1a-mix";
  readonly stages: readonly StageManifest[];
  /** Each is listed before its first use, so that older code stops here and not halfway. */
  readonly features: readonly Feature[];
  /** Oldest first. They tell a shard that has missed deployments what became of its steps. */
  readonly formerNames: readonly FormerName[];
}

export interface StoredManifest extends Manifest {
  readonly etag: string;
}

interface ManifestFrame {
  readonly generation: number;
  readonly planVersion: number;
  readonly plan: PlanOutline;
  readonly registrantStartedAtMs: number;
  readonly keyHash: "fnv1a-mix";
  readonly stages: readonly StageManifest[];
  /** From version 2. */
  readonly features?: readonly Feature[];
  /** From version 3. */
  readonly formerNames?: readonly FormerName[];
}

const MANIFEST: Codec<Manifest, ManifestFrame> = {
  kind: "manifest",
  newestVersion: 4,
  versionFor: ({ features }) => Math.max(1, ...features.map((name) => FEATURE_VERSIONS[name])),
  encode(manifest, version) {
    const { generation, planVersion, plan, registrantStartedAtMs, keyHash, stages } = manifest;
    const first = { generation, planVersion, plan, registrantStartedAtMs, keyHash, stages };
    const { features, formerNames } = manifest;
    return { ...first, ...(version >= 2 && { features }), ...(version >= 3 && { formerNames }) };
  },
  decode: (stored) => ({ features: [], formerNames: [], ...stored }),
};

export async function readManifest(
  store: BlobStore,
  pipeline: string,
): Promise<StoredManifest | undefined> {
  const path = manifestPath(pipeline);
  const blob = await store.read(path);
  return blob && { ...decodeFrame(blob.bytes, MANIFEST, path), etag: blob.etag };
}

/** Undefined means a conflict, perhaps with our own repeated request: read the manifest again. */
export async function writeManifest(
  store: BlobStore,
  pipeline: string,
  manifest: Manifest,
  replacesEtag: string | undefined,
): Promise<StoredManifest | undefined> {
  const path = manifestPath(pipeline);
  const bytes = encodeFrame(MANIFEST, manifest);
  const outcome = await (replacesEtag === undefined
    ? store.create(path, bytes)
    : store.replace(path, bytes, replacesEtag));
  return outcome.kind === "written" ? { ...manifest, etag: outcome.etag } : undefined;
}

export function stageIn(manifest: Manifest, name: string): StageManifest {
  return manifest.stages.find((stage) => stage.name === name) as StageManifest;
}
