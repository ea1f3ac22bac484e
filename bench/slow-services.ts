// Loads whose time goes to waiting, so these go by the clock and count the calls.
import { setTimeout as sleep } from "node:timers/promises";
import { systemClock } from "../src/azure/system.js";
import { foreachBatch, pipeline, tableSink } from "../src/index.js";
import type { TableStore } from "../src/ports/table-store.js";
import { MemoryServices } from "../src/testing/memory-services.js";
import { bodiesOf, type Event, START_MS } from "./keyed-job.js";
import { atMost, check, type Figure, type Section, timeMs } from "./measure.js";
import { MemoryRun } from "./memory-run.js";

const CALL_MS = 20;

const eventsOf = (howMany: number): Buffer[] =>
  bodiesOf(howMany, (index) => ({ key: String(index), at: START_MS }));

/** Gives the number of calls. */
async function slowCallback(events: number): Promise<number> {
  let [calls, rows] = [0, 0];
  const job = pipeline("slow", (p) =>
    p
      .eventHub<Event>("events")
      .mapAsync((event) => (calls++, sleep(CALL_MS, event)), { concurrency: 64 })
      .to(foreachBatch((batch) => void (rows += batch.length))),
  );
  await new MemoryRun(job).receive(eventsOf(events));
  check(rows === events, "A slow mapAsync");
  return calls;
}

/** The table takes one transaction at a time, so that a batch needs many times `sinkTimeout`. */
async function slowTable(events: number): Promise<number> {
  const services = new MemoryServices({ clock: systemClock, partitions: () => 1 });
  const table: TableStore = services.table("Rows");
  const transact = table.transact.bind(table);
  let calls = 0;
  let last: Promise<unknown> = Promise.resolve();
  table.transact = async (...args) => {
    calls++;
    await (last = last.then(() => sleep(CALL_MS)));
    return transact(...args);
  };
  const job = pipeline("slow", (p) => p.eventHub<Event>("events").to(tableSink("Rows")), {
    sinkTimeout: "1s",
  });
  const run = new MemoryRun(job, 1, {
    blobs: (name) => services.blobs(name),
    table: () => table,
  });
  await run.receiveUntilDone(eventsOf(events));
  let rows = 0;
  for await (const row of table.query(undefined)) rows += Number(row.rowKey !== "");
  check(rows === events, "A slow table");
  return calls;
}

const LOADS = [
  { name: `\`mapAsync\` on 60,000 events, at ${CALL_MS} ms a call`, size: 6000, run: slowCallback },
  {
    name: "100,000 rows to a table that needs twice `sinkTimeout` a batch",
    size: 10_000,
    run: slowTable,
  },
];

export const slowServices: Section = async () => {
  const figures: Figure[] = [];
  for (const { name, size, run } of LOADS) {
    let calls = 0;
    const smallMs = await timeMs(() => run(size));
    const largeMs = await timeMs(async () => (calls = await run(10 * size)));
    figures.push({
      measure: `${name}, against a tenth of that, in a 512 MB heap`,
      result: `${(largeMs / smallMs).toFixed(1)} times, ${(largeMs / 1000).toFixed(1)} s, ${calls.toLocaleString("en-US")} calls`,
      target: atMost(largeMs / smallMs, 12),
    });
  }
  return figures;
};
