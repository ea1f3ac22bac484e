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
}

export interface StageManifest {
  readonly name: string;
  readonly hubCreatedAtMs: number;
  /** Each has a checkpoint. A shuffle stage's are its keys' destinations, and never change. */
  readonly partitions: readonly string[];
  readonly partitionsAtStart: number;
}

export interface Manifest {
  readonly generation: number;
  readonly planVersion: number;
  readonly plan: PlanOutline;
  /** When the process that registered the plan started. Older processes cannot replace it. */
  readonly registrantStartedAtMs: number;
  readonly keyHash: "fnv1a-mix";
  readonly stages: readonly StageManifest[];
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
}

const MANIFEST: Codec<Manifest, ManifestFrame> = {
  kind: "manifest",
  newestVersion: 1,
  versionFor: () => 1,
  encode: ({ generation, planVersion, plan, registrantStartedAtMs, keyHash, stages }) => ({
    generation,
    planVersion,
    plan,
    registrantStartedAtMs,
    keyHash,
    stages,
  }),
  decode: (stored) => stored,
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
