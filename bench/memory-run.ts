import { systemClock } from "../src/azure/system.js";
import { createRuntime, type Runtime } from "../src/engine/runtime.js";
import { hasCode } from "../src/errors.js";
import { type Pipeline, type Plan, planOf } from "../src/pipeline/plan.js";
import type { BlobStore } from "../src/ports/blob-store.js";
import { ArrivedEvent } from "../src/ports/hub.js";
import { DEFAULT_STORAGE_CONNECTION, type Services } from "../src/ports/services.js";
import { MemoryHost } from "../src/testing/memory-host.js";
import { MemoryServices } from "../src/testing/memory-services.js";
import { BATCH_EVENTS, type Batches } from "./batches.js";
import { liveBytes } from "./measure.js";

/** The real engine on the in-memory adapters, fed as a trigger would feed it. */
export class MemoryRun {
  readonly services: MemoryServices;
  #plan: Plan;
  readonly #ports: Services;
  #runtime: Runtime;
  readonly #host: MemoryHost;
  readonly #sent = new Map<string, number>();

  /** With `storage`, only the hubs are in memory. */
  constructor(pipeline: Pipeline, partitions = 1, storage?: Pick<Services, "blobs" | "table">) {
    this.#plan = planOf(pipeline);
    this.services = new MemoryServices({ clock: systemClock, partitions: () => partitions });
    const { services } = this;
    this.#ports = {
      clock: services.clock,
      random: services.random,
      logger: services.logger,
      setting: () => undefined,
      hub: (name) => services.hub(name),
      blobs: (name, connection) => (storage ?? services).blobs(name, connection),
      table: (name, connection) => (storage ?? services).table(name, connection),
    };
    this.#runtime = createRuntime(this.#plan, this.#ports);
    this.#host = new MemoryHost(this.services, BATCH_EVENTS);
  }

  restart(deployed?: Pipeline): void {
    if (deployed) this.#plan = planOf(deployed);
    this.#runtime = createRuntime(this.#plan, this.#ports);
  }

  /** One invocation on the first source. */
  async receive(
    bodies: readonly Uint8Array[],
    partition = "0",
    first = this.#sent.get(partition) ?? 0,
    enqueuedAtMs = Date.now(),
  ): Promise<void> {
    this.#sent.set(partition, first + bodies.length);
    const events = bodies.map((body, index) => new ArrivedEvent(first + index, enqueuedAtMs, body));
    await this.#runtime.receive({ stage: this.#plan.stages[0]?.name ?? "", partition }, events);
  }

  /** The same, invoked again after a step or a sink has failed, as the host would. */
  async receiveUntilDone(bodies: readonly Uint8Array[]): Promise<void> {
    const [first, enqueuedAtMs] = [this.#sent.get("0") ?? 0, Date.now()];
    for (;;) {
      try {
        return await this.receive(bodies, "0", first, enqueuedAtMs);
      } catch (error) {
        if (!hasCode(error, "STEP_FAILED", "SINK_FAILED")) throw error;
      }
    }
  }

  /** Deals batches to the partitions by turns, and runs the shuffle stages after each round. */
  async feed(batches: Batches): Promise<void> {
    const { partitions } = this.services.hub(this.#plan.stages[0]?.hub ?? "");
    let dealt = 0;
    for (const bodies of batches) {
      const partition = partitions[dealt++ % partitions.length];
      await this.receive(bodies, partition);
      if (partition === partitions.at(-1)) await this.#pumpShuffles();
    }
  }

  async finish(): Promise<void> {
    for (const { name } of this.#plan.stages) {
      for (const shard of await this.#runtime.shardsOf(name)) {
        await this.#runtime.drain(shard, { isEndOfInput: true });
      }
      await this.#pumpShuffles();
    }
  }

  blobs(container: string): BlobStore {
    return this.#ports.blobs(container, DEFAULT_STORAGE_CONNECTION);
  }

  rowsIn<Row>(container: string): Promise<Row[]> {
    return rowsIn(this.blobs(container));
  }

  /** The memory that the process uses once garbage is gone, less the log that Azure would hold. */
  async bytesOutsideStorage(): Promise<number> {
    let stored = 0;
    for await (const { size } of this.services.blobs("onceflow").list("")) stored += size;
    return (await liveBytes()) - stored;
  }

  async #pumpShuffles(): Promise<void> {
    const stages = this.#plan.stages.filter(({ kind }) => kind === "shuffle");
    await this.#host.pump(stages, (shard, events) => this.#runtime.receive(shard, events));
  }
}

/** The rows that a JSON Lines blob sink wrote. */
export async function rowsIn<Row>(store: BlobStore): Promise<Row[]> {
  const rows: Row[] = [];
  for await (const { name } of store.list("")) {
    const text = Buffer.from((await store.read(name))?.bytes ?? []).toString();
    for (const line of text.split("\n")) if (line !== "") rows.push(JSON.parse(line) as Row);
  }
  return rows;
}
