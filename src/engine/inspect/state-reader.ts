import { mapConcurrently } from "../../async/concurrency.js";
import { hasCode, invalidPipeline, OnceflowError } from "../../errors.js";
import {
  type PlanOutline,
  readManifest,
  stageIn,
  type StoredManifest,
} from "../../log/manifest.js";
import { shardName } from "../../log/paths.js";
import type { Plan } from "../../pipeline/plan.js";
import type { Services } from "../../ports/services.js";
import { RECHECK_MS } from "../deploy/deployment.js";
import { followName } from "../deploy/former-names.js";
import { currentNameOf, isSamePlan, outlineOf } from "../deploy/outline.js";
import { hashedPartitionOf, isPlacedByHash } from "./key-home.js";
import { ReadableStep } from "./readable-step.js";
import { ShardCopies } from "./shard-copies.js";
import { SharedRead } from "./shared-read.js";
import { heldFor } from "./stored-for.js";

const SHARDS_AT_ONCE = 32;

/** The manifest as it was last read, with what is kept for as long as its generation lasts. */
interface Known {
  readonly manifest: StoredManifest;
  readonly readAtMs: number;
  readonly copies: ShardCopies;
  /** The last plan version that was seen to be this very code. */
  readonly ownVersion: number | undefined;
}

type DeployedStep = PlanOutline["steps"][number];

interface Answer {
  readonly result: unknown;
  /** Whether a shard shows that the manifest has changed, or is about to. */
  readonly isInDoubt: boolean;
}

/** Reads a pipeline's committed results from its logs. It writes nothing, and asks no hub. */
export class StateReader {
  readonly #plan: Plan;
  readonly #services: Pick<Services, "blobs" | "clock">;
  readonly #steps = new Map<string, ReadableStep>();
  readonly #manifest = new SharedRead(() => this.#readManifest());
  #known: Known | undefined;

  constructor(plan: Plan, services: Pick<Services, "blobs" | "clock">) {
    this.#plan = plan;
    this.#services = services;
  }

  async read(name: string, key: unknown): Promise<unknown> {
    const step = this.#steps.get(name) ?? new ReadableStep(this.#plan, name);
    this.#steps.set(name, step);
    const keyId = step.keyIdOf(key);
    let known = this.#trustedFor(step) ?? (await this.#manifest.get());
    for (;;) {
      let answer: Answer | undefined;
      let failure: unknown;
      try {
        answer = await this.#lookUp(step, keyId, known);
        if (!answer.isInDoubt) return answer.result;
      } catch (error) {
        // The logs of an earlier generation are deleted in time, which looks like damage.
        if (!hasCode(error, "LOG_DAMAGED")) throw error;
        failure = error;
      }
      const before = known?.manifest.etag;
      known = await this.#manifest.get();
      if (known?.manifest.etag !== before) continue;
      if (answer === undefined) throw failure;
      return answer.result;
    }
  }

  /**
   * A key's one shard tells of any deployment or reset that concerns it. But no shard tells of a
   * partition that was added, or of a step that is not yet deployed.
   */
  #trustedFor(step: ReadableStep): Known | undefined {
    const known = this.#known;
    if (known === undefined) return undefined;
    const isRecent = Math.abs(this.#services.clock.now() - known.readAtMs) < RECHECK_MS;
    const deployed = known.manifest.plan.steps.find(({ name }) => name === step.node.name);
    const isHashed = deployed && isPlacedByHash(this.#plan, step.node, deployed.stage);
    return isRecent && isHashed ? known : undefined;
  }

  async #lookUp(step: ReadableStep, keyId: string, known: Known | undefined): Promise<Answer> {
    const deployed = known && this.#deployedAs(step, known);
    if (deployed === undefined) return { result: step.resultOf([], keyId), isInDoubt: false };
    const { manifest, copies } = known as Known;
    const stage = stageIn(manifest, deployed.stage);
    const partitions = isPlacedByHash(this.#plan, step.node, stage.name)
      ? [hashedPartitionOf(stage, keyId)]
      : stage.partitions;

    let isInDoubt = false;
    const found: { shard: string; result: unknown }[] = [];
    await mapConcurrently(partitions, SHARDS_AT_ONCE, async (partition) => {
      const id = { stage: stage.name, partition };
      const address = { pipeline: this.#plan.name, generation: manifest.generation, ...id };
      const { state, lastKind } = await copies.fresh(address);
      const isAhead = state.head.planVersion > manifest.planVersion;
      if (isAhead || lastKind === "retired") isInDoubt = true;
      // Its names may mean other steps by now.
      if (isAhead) return;
      const stored = heldFor(manifest, state, deployed.name);
      const cells = stored.flatMap((data) => step.cellsIn(data, keyId));
      if (cells.length === 0) return;
      found.push({ shard: shardName(id), result: step.resultOf(cells, keyId) });
    });
    if (found.length > 1 && !isInDoubt) throw brokenPromise(step, found);
    return { result: found[0] ? found[0].result : step.resultOf([], keyId), isInDoubt };
  }

  /** The step as the manifest lists it. Undefined if this code is new, and it has no state yet. */
  #deployedAs({ node, where }: ReadableStep, known: Known): DeployedStep | undefined {
    const { manifest, ownVersion } = known;
    const { steps } = manifest.plan;
    if (ownVersion !== undefined) {
      const now = followName(manifest, node.name, { from: ownVersion, to: manifest.planVersion });
      const deployed = steps.find(({ name }) => name === now);
      if (deployed === undefined) throw stepIsGone(where);
      return deployed;
    }
    const deployed = steps.find(({ name }) => currentNameOf(this.#plan, name) === node.name);
    if (deployed || !manifest.formerNames.some(({ name }) => name === node.name)) return deployed;
    throw stepIsGone(where);
  }

  async #readManifest(): Promise<Known | undefined> {
    const plan = this.#plan;
    const store = this.#services.blobs(plan.settings.container, plan.settings.connection);
    const readAtMs = this.#services.clock.now();
    const manifest = await readManifest(store, plan.name);
    if (manifest === undefined) return (this.#known = undefined);
    const before =
      this.#known?.manifest.generation === manifest.generation ? this.#known : undefined;
    const isOwn = before?.manifest.etag !== manifest.etag && isSamePlan(manifest, outlineOf(plan));
    return (this.#known = {
      manifest,
      readAtMs,
      copies: before?.copies ?? new ShardCopies(store, plan.settings.maxStateBytes),
      ownVersion: isOwn ? manifest.planVersion : before?.ownVersion,
    });
  }
}

function brokenPromise({ where }: ReadableStep, found: readonly { shard: string }[]): Error {
  const shards = found.map(({ shard }) => shard).sort();
  return invalidPipeline(
    where,
    `the key is on ${shards.join(" and ")}, so each has only part of its result. Send each key to ` +
      "one partition, or remove partitioned: true, and then run `onceflow reset`.",
  );
}

function stepIsGone(where: string): Error {
  const problem = "a later deployment has renamed or discarded that step";
  return new OnceflowError("STALE_CODE", `${where}: ${problem}. Read with the deployed code.`);
}
