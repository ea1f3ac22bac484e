import { expect } from "vitest";
import { decodeDeadLetters } from "../../src/engine/dead-letters/letters.js";
import { createRuntime } from "../../src/engine/runtime.js";
import { openSink } from "../../src/engine/delivery/sink-writers.js";
import { deadLetterPrefix } from "../../src/log/paths.js";
import { planOf } from "../../src/pipeline/plan.js";
import { Life, mortal } from "../../src/testing/crash-points.js";
import { ManualClock } from "../../src/testing/manual-clock.js";
import { MemoryHost } from "../../src/testing/memory-host.js";
import { MemoryServices } from "../../src/testing/memory-services.js";
import { T0 } from "./storage-harness.js";

/** Unlike the test kit, this leaves the stores open to view, so a test sees what was written. */
export function storeWorld(pipeline, { partitions = 2, batchSize = 2, settings = {} } = {}) {
  const plan = planOf(pipeline);
  const clock = new ManualClock(T0);
  const services = new MemoryServices({ clock, partitions: () => partitions, settings });
  const host = new MemoryHost(services, batchSize);

  const send = (events) => {
    const hub = services.hub(plan.stages[0].hub);
    events.forEach((event, index) => {
      const body = Buffer.from(JSON.stringify(event));
      hub.append(String(index % partitions), { body, properties: {}, systemProperties: {} });
    });
  };

  /** One process, which takes all that waits. True if it died, on its visit to `point` after `skip`. */
  const runProcess = async (point?, skip = 0) => {
    const life = new Life((reached) => reached === point && skip-- === 0);
    const writers = [];
    const runtime = createRuntime(plan, mortal(services, life), {
      limits: { rollRecords: 2 },
      openSink(node, ports) {
        const writer = openSink(node, ports);
        writers.push(writer);
        const write = async (prepared, batch) => {
          life.reach();
          const refused = await writer.write(prepared, batch);
          life.reach("after-sink-write");
          return refused;
        };
        return { prepare: writer.prepare, write };
      },
    });
    try {
      await host.pump(plan.stages, async (shard, events) => {
        await runtime.receive(shard, events);
        life.reach("before-host-checkpoint");
      });
    } catch (error) {
      if (!life.isOver) throw error;
    } finally {
      for (const writer of writers) await writer.close?.();
    }
    return life.isOver;
  };

  /** A new process, to which the host delivers everything again. */
  const recover = () => (host.forgetCheckpoints(), runProcess());

  const blobs = async (container, prefix = "") => {
    const store = services.blobs(container);
    const found = [];
    for await (const { name } of store.list(prefix))
      found.push({ name, ...(await store.read(name)) });
    return found;
  };

  const deadLetters = async () =>
    (await blobs(plan.settings.container, deadLetterPrefix(plan.name))).flatMap(({ bytes }) =>
      decodeDeadLetters(bytes),
    );

  return { clock, services, send, runProcess, recover, blobs, deadLetters };
}

/** Runs `trial` with a crash at each visit to a point in turn. It says whether the crash came. */
export async function atEveryVisit(trial) {
  let skip = 0;
  while (await trial(skip)) skip++;
  expect(skip, "crashes at this point").toBeGreaterThan(0);
}
