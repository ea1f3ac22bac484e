import { isDeepStrictEqual } from "node:util";
import { OnceflowError } from "../../errors.js";
import {
  type Feature,
  type Manifest,
  type PlanOutline,
  readManifest,
  stageIn,
  type StoredManifest,
  writeManifest,
} from "../../log/manifest.js";
import { nodesOfKind } from "../../pipeline/nodes.js";
import type { Stage } from "../../pipeline/plan.js";
import type { HubInfo } from "../../ports/hub.js";
import { Turns } from "../../async/turns.js";
import { hubOf, type PipelineContext, shardContextOf } from "../context.js";
import { namesEndedBy } from "./former-names.js";
import { createShard, FROM_THE_FIRST, prepareGeneration, type Start } from "./generation.js";
import { checkLedgers } from "./ledger-succession.js";
import { checkSuccession, featuresOf, isSamePlan, outlineOf, planChanged } from "./outline.js";
import { refusalOfWidth } from "../shuffle/width.js";
import { isStopped, STOP_CHECK_MS } from "./stop-marker.js";

/** The manifest as this process last read it. */
export interface Deployed {
  readonly manifest: StoredManifest;
  /** The version of this process's code, which is behind the manifest's once it is superseded. */
  readonly planVersion: number;
  /** Lists a feature in the manifest. Call it before storing anything that needs the feature. */
  allow(feature: Feature): Promise<void>;
}

/** How long a manifest, or what a hub said of itself, is trusted when nothing speaks against it. */
export const RECHECK_MS = 60_000;
const MAX_MANIFEST_ATTEMPTS = 20;

/** Creates, reads and updates a pipeline's manifest on behalf of the code in this process. */
export class Deployment {
  readonly #context: PipelineContext;
  readonly #outline: PlanOutline;
  readonly #mayRegister: boolean;
  readonly #turns = new Turns();
  readonly #hubCheckedAtMs = new Map<Stage, number>();
  #deployed: Deployed | undefined;
  #readAtMs = -Infinity;
  #stop: { readonly askedAtMs: number; readonly isStopped: Promise<boolean> } | undefined;

  /** Tools pass `mayRegister: false`: a copy of the code that differs must not displace the app. */
  constructor(context: PipelineContext, mayRegister: boolean) {
    this.#context = context;
    this.#outline = outlineOf(context.plan);
    this.#mayRegister = mayRegister;
  }

  async current(): Promise<Deployed> {
    return this.#fresh() ?? this.#turns.take(async () => this.#fresh() ?? this.#read());
  }

  reread(): Promise<Deployed> {
    return this.#turns.take(() => this.#read());
  }

  /** As `current`, and makes sure that the stage's hub is still the one that the log describes. */
  async forStage(stage: Stage, askHubNow: boolean): Promise<Deployed> {
    let deployed = await this.current();
    const nowMs = this.#context.services.clock.now();
    if (askHubNow || !isRecent(this.#hubCheckedAtMs.get(stage), nowMs)) {
      this.#hubCheckedAtMs.delete(stage);
      const { partitions } = await describeSameHub(this.#context, stage, deployed.manifest);
      const known = stageIn(deployed.manifest, stage.name);
      if (stage.kind === "source" && partitions.some((id) => !known.partitions.includes(id))) {
        deployed = await this.#turns.take(() => this.#addPartitions(stage, partitions));
      }
      this.#hubCheckedAtMs.set(stage, nowMs);
    }
    this.#checkKeysStayPut(stage, deployed);
    return deployed;
  }

  /** Lists a feature in the manifest. Call it before storing anything that needs the feature. */
  async allow(feature: Feature): Promise<void> {
    if (this.#deployed?.manifest.features.includes(feature)) return;
    const { store, plan } = this.#context;
    await this.#turns.take(async () => {
      for (let attempt = 0; attempt < MAX_MANIFEST_ATTEMPTS; attempt++) {
        const { manifest } = await this.#read();
        if (manifest.features.includes(feature)) return;
        const features = [...manifest.features, feature];
        await writeManifest(store, plan.name, { ...manifest, features }, manifest.etag);
      }
      throw contended(plan.name);
    });
  }

  isStopped(): Promise<boolean> {
    const { store, plan, services } = this.#context;
    const nowMs = services.clock.now();
    if (this.#stop === undefined || Math.abs(nowMs - this.#stop.askedAtMs) >= STOP_CHECK_MS) {
      this.#stop = { askedAtMs: nowMs, isStopped: isStopped(store, plan.name) };
      this.#stop.isStopped.catch(() => (this.#stop = undefined));
    }
    return this.#stop.isStopped;
  }

  #fresh(): Deployed | undefined {
    return isRecent(this.#readAtMs, this.#context.services.clock.now())
      ? this.#deployed
      : undefined;
  }

  async #read(): Promise<Deployed> {
    const { store, plan, services } = this.#context;
    for (let attempt = 0; attempt < MAX_MANIFEST_ATTEMPTS; attempt++) {
      const nowMs = services.clock.now();
      const found = (await readManifest(store, plan.name)) ?? (await this.#create());
      const deployed = found && (await this.#adopt(found));
      if (deployed === undefined) continue;
      if (deployed.manifest.generation !== this.#deployed?.manifest.generation) {
        this.#hubCheckedAtMs.clear();
        this.#stop = undefined;
      }
      this.#readAtMs = nowMs;
      this.#context.sinkNames.learn(deployed);
      return (this.#deployed = deployed);
    }
    throw contended(plan.name);
  }

  async #create(): Promise<StoredManifest | undefined> {
    const { store, plan, services } = this.#context;
    if (!this.#mayRegister) throw neverRan(plan.name, plan.settings.container);
    // The events that woke this process came after it started, so they are not before "latest".
    const latestMs = this.#deployed ? services.clock.now() : this.#context.startedAtMs;
    const before = { generation: this.#deployed?.manifest.generation ?? 0, planVersion: 0 };
    const manifest = await prepareGeneration(this.#context, before, (s) => startOf(s, latestMs));
    return writeManifest(store, plan.name, manifest, undefined);
  }

  /** Code registers its plan only when it starts, so that old code never takes the log back. */
  async #adopt(manifest: StoredManifest): Promise<Deployed | undefined> {
    const { plan, services, startedAtMs } = this.#context;
    const refusal = refusalOfWidth(plan, manifest);
    if (refusal) throw this.#deployed ? staleCode(plan.name) : refusal;
    const features = [...new Set([...manifest.features, ...featuresOf(plan)])];
    if (isSamePlan(manifest, this.#outline)) {
      const isListed = features.length === manifest.features.length;
      const hasSameFormats = isDeepStrictEqual(manifest.plan.steps, this.#outline.steps);
      if (isListed && hasSameFormats) return this.#deployedAs(manifest, manifest.planVersion);
      checkSuccession(plan, manifest.plan);
      // The new plan version has every shard, however quiet, write what this onceflow needs.
      return this.#register({ ...manifest, features, plan: this.#outline });
    }
    if (this.#deployed) {
      if (this.#deployed.manifest.generation !== manifest.generation) throw staleCode(plan.name);
      return this.#deployedAs(manifest, this.#deployed.planVersion);
    }
    if (!this.#mayRegister) {
      throw planChanged(
        plan,
        "this file differs from the deployed code. Use the deployed version.",
      );
    }
    // An old instance may get its first invocation only after the new code has had one. A time
    // that is still to come is a wrong clock's, and must not block every deployment until then.
    const theirsMs = manifest.registrantStartedAtMs;
    if (startedAtMs < theirsMs && theirsMs <= services.clock.now()) throw staleCode(plan.name);
    checkSuccession(plan, manifest.plan);
    checkLedgers(plan, manifest.plan);
    const ended = namesEndedBy(plan, manifest);
    if (ended.length > 0 && !features.includes("former names")) features.push("former names");
    return this.#register({
      ...manifest,
      features,
      formerNames: [...manifest.formerNames, ...ended],
      plan: this.#outline,
      registrantStartedAtMs: startedAtMs,
    });
  }

  async #register(changed: StoredManifest): Promise<Deployed | undefined> {
    const { store, plan } = this.#context;
    const next = { ...changed, planVersion: changed.planVersion + 1 };
    const written = await writeManifest(store, plan.name, next, changed.etag);
    return written && this.#deployedAs(written, written.planVersion);
  }

  #deployedAs(manifest: StoredManifest, planVersion: number): Deployed {
    return { manifest, planVersion, allow: (feature) => this.allow(feature) };
  }

  async #addPartitions(stage: Stage, partitions: readonly string[]): Promise<Deployed> {
    const { store, plan, services } = this.#context;
    for (let attempt = 0; attempt < MAX_MANIFEST_ATTEMPTS; attempt++) {
      const deployed = await this.#read();
      const { manifest, planVersion } = deployed;
      const known = stageIn(manifest, stage.name);
      const added = partitions.filter((id) => !known.partitions.includes(id));
      if (added.length === 0) return deployed;
      for (const partition of added) {
        const id = { stage: stage.name, partition };
        const shard = shardContextOf(this.#context, manifest.generation, id);
        await createShard(shard, planVersion, FROM_THE_FIRST);
      }
      const grown = { ...known, partitions: [...known.partitions, ...added] };
      const stages = manifest.stages.map((other) => (other === known ? grown : other));
      if (await writeManifest(store, plan.name, { ...manifest, stages }, manifest.etag)) {
        services.logger.info("The hub has new partitions", { hub: stage.hub, added: added.length });
      }
    }
    throw contended(plan.name);
  }

  #checkKeysStayPut(stage: Stage, { manifest }: Deployed): void {
    const { partitions, partitionsAtStart } = stageIn(manifest, stage.name);
    if (partitions.length === partitionsAtStart) return;
    const [step] = nodesOfKind(stage.nodes, "stateful");
    const [source] = nodesOfKind(stage.nodes, "source");
    if (step === undefined || source?.source.onPartitionsAdded === "continue") return;
    throw new OnceflowError(
      "PARTITIONS_ADDED",
      `pipeline "${this.#context.plan.name}": hub "${stage.hub}" grew from ${partitionsAtStart} to ` +
        `${partitions.length} partitions, which moves keys, and step "${step.name}" relies on ` +
        "partitioned: true. Remove that and run `onceflow reset`; or, if no key has moved, set " +
        'onPartitionsAdded: "continue" on the source.',
    );
  }
}

/** A clock that was set back must not make an old answer look new. */
function isRecent(atMs: number | undefined, nowMs: number): boolean {
  return atMs !== undefined && Math.abs(nowMs - atMs) < RECHECK_MS;
}

export function startOf(stage: Stage, latestMs: number): Start {
  const start = nodesOfKind(stage.nodes, "source")[0]?.source.start ?? "earliest";
  if (start === "earliest") return start;
  return { enqueuedAtMs: start === "latest" ? latestMs : start };
}

/** Throws unless the stage's hub is still the one that the manifest describes. */
export async function describeSameHub(
  context: PipelineContext,
  stage: Stage,
  manifest: Manifest,
): Promise<HubInfo> {
  const info = await hubOf(context, stage).describe();
  if (info.createdAtMs === stageIn(manifest, stage.name).hubCreatedAtMs) return info;
  throw hubRecreated(`pipeline "${context.plan.name}"`, stage, "it has a new creation time");
}

export function hubRecreated(where: string, stage: Stage, evidence: string): OnceflowError {
  return new OnceflowError(
    "HUB_RECREATED",
    `${where}: hub "${stage.hub}" is not the one that the log describes: ${evidence}. If the ` +
      "connection setting is right, run `onceflow reset <pipeline file>` to start over on this hub.",
  );
}

export function staleCode(where: string): OnceflowError {
  return new OnceflowError(
    "STALE_CODE",
    `${where}: other code has been deployed since this process started, so it appends no more. ` +
      "Let it end; or restart it, if this is the code that should run.",
  );
}

export function neverRan(pipeline: string, container: string): OnceflowError {
  return new OnceflowError(
    "INVALID_SETTING",
    `pipeline "${pipeline}" has stored nothing in container "${container}". Check that the ` +
      "storage setting names the account that the app uses.",
  );
}

function contended(pipeline: string): OnceflowError {
  return new OnceflowError("LOG_CONTENDED", `the manifest of "${pipeline}" keeps changing.`);
}
