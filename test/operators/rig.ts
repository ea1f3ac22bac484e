import { foreachBatch, pipeline } from "onceflow";
import { decodeChunk } from "../../src/engine/shuffle/chunk.js";
import { decodeRecords } from "../../src/engine/shuffle/chunk-records.js";
import { decodeDeadLetters } from "../../src/engine/dead-letters/letters.js";
import { createRuntime } from "../../src/engine/runtime.js";
import { planOf } from "../../src/pipeline/plan.js";
import { ManualClock } from "../../src/testing/manual-clock.js";
import { MemoryServices } from "../../src/testing/memory-services.js";
import { at, NOON } from "../support/stories.js";

export const SHUFFLE = "app-shuffle-1";

/** Like `story`, but the test holds the hubs, and can stall a partition. */
export class Rig {
  clock = new ManualClock(NOON.getTime());
  /** Partitions, as "hub/partition", that neither the trigger nor a fetch can read. */
  stalled = new Set();
  batches = 0;
  #rows = new Map();
  #letters = new Map();
  #next = new Map();

  constructor(steps, { source = {}, options = {}, partitions = {} } = {}) {
    const timed = { eventTime: (e) => at(e.t ?? 0), maxEarly: "1d", ...source };
    const sink = foreachBatch((rows) => rows.forEach((row) => this.#rows.set(row.uid, row.value)));
    this.plan = planOf(pipeline("app", (p) => steps(p.eventHub("in", timed), p).to(sink), options));
    this.services = new MemoryServices({
      clock: this.clock,
      partitions: (hub) => partitions[hub] ?? 1,
    });
    for (const { hub: name } of this.plan.stages) {
      const hub = this.hub(name);
      const read = hub.read.bind(hub);
      hub.read = (range) =>
        this.stalled.has(`${name}/${range.partition}`)
          ? Promise.reject(new Error("stalled"))
          : read(range);
    }
    this.restart();
  }

  restart() {
    this.runtime = createRuntime(this.plan, this.services, {
      onBatch: () => void this.batches++,
      writeDeadLetters: async (path, lines) => void this.#letters.set(path, lines),
    });
  }

  hub(name = "in") {
    return this.services.hub(name);
  }

  send(events, partition = "0", hub = "in") {
    for (const e of events)
      this.hub(hub).append(partition, { body: Buffer.from(JSON.stringify(e)) });
  }

  async deliver(events = [], partition = "0", hub = "in") {
    this.send(events, partition, hub);
    for (const { name: stage, hub } of this.plan.stages) {
      for (const partition of this.hub(hub).partitions) {
        const name = `${hub}/${partition}`;
        const waiting = this.hub(hub).events(partition, this.#next.get(name));
        if (waiting.length === 0 || this.stalled.has(name)) continue;
        await this.runtime.receive({ stage, partition }, waiting);
        this.#next.set(name, waiting.at(-1).sequenceNumber + 1);
      }
    }
  }

  async wait(seconds) {
    for (let waited = 0; waited < seconds; waited += 5) {
      this.clock.advance(5000);
      await this.runtime.tick().catch((error) => {
        if (!error.message.includes("stalled")) throw error;
      });
      await this.deliver();
    }
  }

  rows() {
    return [...this.#rows.values()];
  }

  deadLetters() {
    return [...this.#letters.values()].flatMap(decodeDeadLetters);
  }

  chunks(partition = "0") {
    return this.hub(SHUFFLE)
      .events(partition)
      .map(({ body }) => {
        const chunk = decodeChunk(body, "a test");
        return { ...chunk, body, records: decodeRecords(chunk.records, chunk.from, "a test") };
      });
  }
}
