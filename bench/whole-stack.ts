import { mkdtemp, rm, writeFile, copyFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { createAzureServices } from "../src/azure/services.js";
import type { Flight } from "../functions/flight.js";
import { spawnApp } from "../src/local/app-process.js";
import { startLocalStack } from "../src/local/stack.js";
import { partitionForKey } from "../src/values/partition-hash.js";
import { readFlights } from "./flights.js";
import { atMost, check, median, type Section } from "./measure.js";

const PARTITIONS = 4;
const GIVE_UP_MS = 180_000;

type Azure = ReturnType<typeof createAzureServices>;

/** Azurite, the hub, and the local host running stack-app.ts with the repository's host.json. */
async function withApp<T>(
  job: "latency" | "flights",
  onReport: (words: string[]) => void,
  work: (azure: Azure) => Promise<T>,
): Promise<T> {
  const directory = await mkdtemp(join(tmpdir(), "onceflow-bench-"));
  const entry = JSON.stringify(new URL("stack-app.js", import.meta.url));
  await writeFile(join(directory, "app.mjs"), `import ${entry};`);
  await writeFile(join(directory, "package.json"), JSON.stringify({ main: "app.mjs" }));
  await copyFile(new URL("../../host.json", import.meta.url), join(directory, "host.json"));
  const stack = await startLocalStack([], { partitions: PARTITIONS });
  const settings = { ...stack.settings, BENCH_JOB: job };
  const onLine = (line: string): void => onReport(line.split(" "));
  const app = spawnApp({ directory, settings, prepare: stack.provide, onLine });
  const azure = createAzureServices({ settings });
  try {
    await app.ready;
    return await work(azure);
  } finally {
    await Promise.all([app.stop(), azure.close()]);
    await stack.close();
    await rm(directory, { recursive: true });
  }
}

async function until(isDone: () => boolean): Promise<void> {
  for (const startMs = Date.now(); !isDone(); await sleep(50)) {
    if (Date.now() - startMs > GIVE_UP_MS)
      throw new Error("The app did not get through its events.");
  }
}

/** Sends keep to their schedule however slow the stack is, and latency counts from the schedule. */
export const latency: Section = async () => {
  const latencies: number[] = [];
  const onReport = ([kind, values = ""]: string[]): void => {
    if (kind === "latencies") latencies.push(...values.split(",").map(Number));
  };
  const measured = await withApp("latency", onReport, async (azure) => {
    const hub = azure.hub("pings", "EventHubConnection");
    let sent = 0;
    const sendFor = async (seconds: number): Promise<void> => {
      const sends: Promise<void>[] = [];
      for (let startMs = Date.now(), step = 0; step < seconds * 100; step++) {
        const sentAtMs = startMs + step * 10;
        await sleep(Math.max(0, sentAtMs - Date.now()));
        const events = Array.from({ length: 10 }, () => ({
          body: Buffer.from(JSON.stringify({ id: sent++, sentAtMs })),
        }));
        sends.push(hub.send({ partition: String(step % PARTITIONS) }, events));
      }
      await Promise.all(sends);
      await until(() => latencies.length >= sent);
    };
    await sendFor(5);
    const warmUp = latencies.length;
    await sendFor(20);
    const ids = new Set<unknown>();
    for await (const row of azure.table("Pings", "AzureWebJobsStorage").query())
      ids.add(row.cells.id);
    check(ids.size === sent, "The whole stack");
    return latencies.slice(warmUp).sort((a, b) => a - b);
  });
  const p99 = measured[Math.floor(measured.length * 0.99)] ?? NaN;
  const measure = "Event to table row at 1,000 events/s, whole local stack";
  return [
    {
      measure: `${measure}: median`,
      result: `${median(measured)} ms`,
      target: atMost(median(measured), 150, " ms"),
    },
    { measure: "The same: 99th percentile", result: `${p99} ms`, target: atMost(p99, 1000, " ms") },
  ];
};

export const appMemory: Section = async () => {
  const { bodies } = await readFlights(1_000_000);
  let processed = 0;
  let peakKibibytes = 0;
  const onReport = ([kind, events, peak]: string[]): void => {
    if (kind !== "batch") return;
    processed += Number(events);
    peakKibibytes = Number(peak);
  };
  await withApp("flights", onReport, async (azure) => {
    const partitions = Array.from({ length: PARTITIONS }, (): { body: Buffer }[] => []);
    for (const body of bodies) {
      const { origin } = JSON.parse(body.toString()) as Flight;
      partitions[partitionForKey(origin, PARTITIONS)]?.push({ body });
    }
    const hub = azure.hub("flights", "EventHubConnection");
    await Promise.all(partitions.map((events, p) => hub.send({ partition: String(p) }, events)));
    await until(() => processed >= bodies.length);
  });
  check(processed === bodies.length, "The app");
  const peak = Math.round(peakKibibytes / 1024);
  const measure = "Peak memory of the local host and app on the main job, 4 partitions";
  return [{ measure, result: `${peak} MiB`, target: atMost(peak, 512, " MiB") }];
};
