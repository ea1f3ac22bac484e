import { subscribe } from "node:diagnostics_channel";
import { TableClient } from "@azure/data-tables";
import { createAzureServices } from "../src/azure/services.js";
import type { Flight } from "../functions/flight.js";
import { blobSink, count, foreachBatch, pipeline, tableSink } from "../src/index.js";
import type { Pipeline } from "../src/index.js";
import { startAzurite } from "../src/local/azurite.js";
import { DEFAULT_LOG_LIMITS } from "../src/log/shard-log.js";
import { partitionForKey } from "../src/values/partition-hash.js";
import { batchesOf } from "./batches.js";
import { readFlights } from "./flights.js";
import { type HourlyRow, hourlyDelays } from "./flights-job.js";
import {
  atLeast,
  atMost,
  check,
  type Figure,
  median,
  perSecond,
  type Section,
  timeMs,
} from "./measure.js";
import { MemoryRun } from "./memory-run.js";
import { type Handler, inTransactions, rowByRow, type Sums } from "./plain-triggers.js";

const PARTITIONS = 4;
const ROUNDS = 3;

/** A round of the table job is short, and shares the processors with Azurite, so it varies more. */
const TABLE_ROUNDS = 9;

/** Each run gets an Azurite of its own, since a full one is slower. */
async function withAzurite<T>(work: (connectionString: string) => Promise<T>): Promise<T> {
  const azurite = await startAzurite();
  return work(azurite.connectionString).finally(() => azurite.close());
}

function runOn(connectionString: string, job: Pipeline, partitions: number): MemoryRun {
  const storage = createAzureServices({ settings: { AzureWebJobsStorage: connectionString } });
  return new MemoryRun(job, partitions, storage);
}

type Invoke = (bodies: readonly Buffer[], partition: string) => Promise<void>;

/** Partitions run at once, and each one's batches in turn, as under the host. */
async function invokeAll(partitions: readonly Buffer[][], invoke: Invoke): Promise<void> {
  await Promise.all(
    partitions.map(async (bodies, partition) => {
      for (const batch of batchesOf(bodies)) await invoke(batch, String(partition));
    }),
  );
}

export const tableJob: Section = async () => {
  const events = 30_000;
  const { bodies, isRight } = await readFlights(events);
  const partitionOf = (body: Buffer): number =>
    partitionForKey((JSON.parse(body.toString()) as Flight).origin, PARTITIONS);
  const partitions = Array.from({ length: PARTITIONS }, (_, p) =>
    bodies.filter((b) => partitionOf(b) === p),
  );
  let requests = 0;
  subscribe("http.client.request.start", () => requests++);

  const measure = (name: string, handler?: Handler): Promise<{ ms: number; requests: number }> =>
    withAzurite(async (connectionString) => {
      const options = { allowInsecureConnection: true };
      const table = TableClient.fromConnectionString(connectionString, "Hourly", options);
      await table.createTable();
      const job = hourlyDelays(tableSink("Hourly"), { partitioned: true });
      const run = handler ? undefined : runOn(connectionString, job, PARTITIONS);
      await run?.receive([]);
      requests = 0;
      const ms = await timeMs(async () => {
        await invokeAll(
          partitions,
          async (batch, p) => handler?.(table, batch) ?? run?.receive(batch, p),
        );
        await run?.finish();
      });
      const result = { ms, requests };
      const rows: HourlyRow[] = [];
      for await (const row of table.listEntities<HourlyRow & Sums>()) {
        const { rowKey: key = "", partitionKey: windowStart = "", flights, total } = row;
        rows.push(handler ? { key, windowStart, flights, delay: total / flights } : row);
      }
      check(isRight(rows), name);
      return result;
    });

  const contenders: [string, Handler | undefined][] = [
    ["On Azurite: a plain trigger, row by row", rowByRow],
    ["On Azurite: a plain trigger that batches its table calls", inTransactions],
    ["On Azurite: onceflow with a table sink", undefined],
  ];
  const results = contenders.map((): { ms: number; requests: number }[] => []);
  for (let round = 0; round < TABLE_ROUNDS; round++) {
    for (const [index, contender] of contenders.entries())
      results[index]?.push(await measure(...contender));
  }
  return contenders.map(([name, handler], index) => {
    const runs = results[index] ?? [];
    const ratios = runs.map(({ ms }, round) => (results[0]?.[round]?.ms ?? NaN) / ms);
    const ratio = median(ratios);
    const spread = `${Math.min(...ratios).toFixed(1)} to ${Math.max(...ratios).toFixed(1)}`;
    const speed = perSecond(events, median(runs.map(({ ms }) => ms)));
    const perThousand = (median(runs.map((run) => run.requests)) * 1000) / events;
    return {
      measure: name,
      result: `${ratio.toFixed(1)} times (${spread}), ${speed}, ${perThousand.toFixed(0)} requests per 1,000 events`,
      target: handler ? undefined : atLeast(ratio, 5),
    };
  });
};

export const logCalls: Section = async () => {
  const { bodies, isRight } = await readFlights(1_000_000);
  const run = new MemoryRun(hourlyDelays(blobSink("hourly"), { partitioned: true, retention: 0 }));
  await run.receive([]);
  const store = run.services.blobs("onceflow") as unknown as Record<
    string,
    (...args: unknown[]) => unknown
  >;
  const perBatch: string[][] = [];
  for (const method of [
    "read",
    "stat",
    "list",
    "create",
    "replace",
    "createAppendable",
    "append",
    "delete",
  ]) {
    const real = store[method]?.bind(store);
    store[method] = (...args) => (perBatch.at(-1)?.push(method), real?.(...args));
  }
  for (const batch of batchesOf(bodies)) {
    perBatch.push([]);
    await run.receive(batch);
  }
  const mean = perBatch.flat().length / perBatch.length;
  const usual = perBatch.filter((calls) => calls.join() === "append").length / perBatch.length;
  await run.finish();
  check(isRight(await run.rowsIn("hourly")), "The counted job");
  return [
    {
      measure: "Storage calls for the log, per batch, with rolling and clean-up",
      result: `${mean.toFixed(2)}; ${(usual * 100).toFixed(1)}% of batches are one append and no read`,
      target: atMost(mean, 1.1),
    },
  ];
};

/** What `maxEventBatchSize` in host.json is worth. */
export const batchSize: Section = async () => {
  const events = 100_000;
  const { bodies, isRight } = await readFlights(events);
  const timeOf = (size: number): Promise<number> =>
    withAzurite(async (connectionString) => {
      const run = runOn(
        connectionString,
        hourlyDelays(blobSink("hourly"), { partitioned: true }),
        1,
      );
      await run.receive([]);
      const ms = await timeMs(() => run.feed(batchesOf(bodies, size)).then(() => run.finish()));
      check(isRight(await run.rowsIn("hourly")), `Batches of ${size}`);
      return ms;
    });
  const figures: Figure[] = [];
  for (const size of [100, 1000, 5000]) {
    const times: number[] = [];
    for (let round = 0; round < ROUNDS; round++) times.push(await timeOf(size));
    const measure = `On Azurite: one partition and a blob sink, batches of ${size.toLocaleString("en-US")}`;
    figures.push({ measure, result: perSecond(events, median(times)) });
  }
  return figures;
};

/** The worst case: the log has nearly grown to the size at which it rolls. */
export const recovery: Section = () =>
  withAzurite(async (connectionString) => {
    const keys = 100_000;
    let latest: { key: string; events: number } | undefined;
    const job = pipeline("recovery", (p) =>
      p
        .eventHub<string>("events")
        .keyBy((key) => key, { partitioned: true })
        .aggregate("totals", { events: count() })
        .to(foreachBatch((rows) => (latest = rows.at(-1)?.value))),
    );
    const bodies = Array.from({ length: keys }, (_, key) => Buffer.from(`"device-${key}"`));
    const batches = [...batchesOf(bodies)];
    const run = runOn(connectionString, job, 1);
    const segmentSizes = async (): Promise<number[]> => {
      const sizes: number[] = [];
      for await (const { name, size } of run.blobs("onceflow").list("")) {
        if (name.includes("/log/")) sizes.push(size);
      }
      return sizes;
    };
    let sent = 0;
    let toReplay = 0;
    for (
      let sizes = [0];
      sizes.length < 2 || sizes.at(-1)! < 0.97 * DEFAULT_LOG_LIMITS.rollBytes;
    ) {
      await run.receive(batches[sent++ % batches.length]!);
      sizes = await segmentSizes();
      toReplay = sizes.at(-1) === 0 ? 0 : toReplay + 1;
    }
    const times: number[] = [];
    for (let round = 1; round <= 5; round++) {
      run.restart();
      times.push(await timeMs(() => run.receive(bodies.slice(0, 1))));
      check(latest?.events === Math.ceil(sent / batches.length) + round, "Recovery");
    }
    const ms = median(times);
    const measure = `Recovery to the first new commit: 100,000 keys, a snapshot and ${toReplay} batches, Azurite`;
    return [{ measure, result: `${ms.toFixed(0)} ms`, target: atMost(ms, 1000, " ms") }];
  });
