import { copyFile, mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { tickName, triggerName, watchdogName } from "../src/azure/function-names.js";
import { type AzureServices, createAzureServices } from "../src/azure/services.js";
import { spawnApp } from "../src/local/app-process.js";
import { startLocalStack } from "../src/local/stack.js";
import { atMost, check, type Figure, type Section } from "./measure.js";
import type { SparseJob, Visit } from "./sparse-app.js";

const PARTITIONS = 32;
const MINUTE_MS = 60_000;
/** Longer than the default `idleTimeout`, for which a new pipeline waits for every partition. */
const WARM_UP_SECONDS = 70;
/** Whole minutes, so that each window's closing is paid for once. */
const MEASURED_SECONDS = 120;
const CATCH_UP_MS = 120_000;

const JOBS: Record<SparseJob, { readonly name: string; readonly mostWrites: number }> = {
  count: { name: "a running count", mostWrites: 6 },
  windows: { name: "minute windows", mostWrites: 12 },
};

const TRIGGERS = ["visits", "shuffle-1"].map((stage) => triggerName("visits", stage));
const TIMERS = [tickName("visits"), watchdogName("visits")];
/** For each process, the functions that it does not run. */
const LAYOUTS = {
  "one process": [[]],
  "the tick in another process": [TIMERS, TRIGGERS],
} satisfies Record<string, string[][]>;

interface Call {
  readonly atMs: number;
  readonly call: string;
  readonly kind: string;
}

/** What one event a second costs, when the source and the shuffle have 32 partitions each. */
export const sparseCosts: Section = async () => {
  // Nothing here is timed, and the apps mostly wait, so the cases can share the machine.
  const cases = (["count", "windows"] as const).flatMap((job) =>
    (Object.keys(LAYOUTS) as (keyof typeof LAYOUTS)[]).map((layout) => costsOf(job, layout)),
  );
  return (await Promise.all(cases)).flat();
};

async function costsOf(job: SparseJob, layout: keyof typeof LAYOUTS): Promise<Figure[]> {
  const calls: Call[] = [];
  const { fromMs, toMs, chunks } = await withApps(job, LAYOUTS[layout], calls, async (azure) => {
    const sent: Visit[] = [];
    await sendFor(azure, WARM_UP_SECONDS, sent);
    const [fromMs, chunksBefore] = [Date.now(), countChunks(azure)];
    await sendFor(azure, MEASURED_SECONDS, sent);
    const [toMs, chunks] = [Date.now(), (await countChunks(azure)) - (await chunksBefore)];
    await checkTable(azure, job, sent, toMs);
    return { fromMs, toMs, chunks };
  });

  const measured = (call: string): Call[] =>
    calls.filter((it) => it.call === call && it.atMs >= fromMs && it.atMs < toMs);
  const perEvent = (total: number): string => (total / MEASURED_SECONDS).toFixed(1);
  const [writes, asks] = [measured("write"), measured("ask")];
  const split = [...new Set(writes.map(({ kind }) => kind))]
    .sort()
    .map((kind) => `${perEvent(writes.filter((it) => it.kind === kind).length)} ${kind}`);
  const { name, mostWrites } = JOBS[job];
  // The host renews its ownership of each partition whether or not there are events.
  const caused = writes.filter(({ kind }) => kind !== "host ownership").length;
  return [
    {
      measure: `Blob writes for each sparse event: ${name}, ${layout}`,
      result: `${perEvent(caused)}; ${perEvent(writes.length)} in all (${split.join(", ")})`,
      target: atMost(caused / MEASURED_SECONDS, mostWrites),
    },
    {
      measure: "Its other calls",
      result:
        `${perEvent(chunks)} chunks, ${perEvent(measured("read").length)} blob reads, ` +
        `${perEvent(asks.length)} management calls (${mostInASecond(asks)} in the busiest second)`,
    },
  ];
}

async function withApps<T>(
  job: SparseJob,
  processes: readonly (readonly string[])[],
  calls: Call[],
  work: (azure: AzureServices) => Promise<T>,
): Promise<T> {
  const directory = await mkdtemp(join(tmpdir(), "onceflow-bench-"));
  const entry = JSON.stringify(new URL("sparse-app.js", import.meta.url));
  await writeFile(join(directory, "app.mjs"), `import ${entry};`);
  await writeFile(join(directory, "package.json"), JSON.stringify({ main: "app.mjs" }));
  await copyFile(new URL("../../host.json", import.meta.url), join(directory, "host.json"));
  const stack = await startLocalStack([], { partitions: PARTITIONS });
  // The stack's own settings renew ownership every second, and a real host does so every 30.
  const connections = {
    EventHubConnection: stack.hubConnectionString,
    AzureWebJobsStorage: stack.storageConnectionString,
  };
  const onLine = (line: string): void => {
    const [word, atMs, call = "", kind = ""] = line.split("\t");
    if (word === "counted") calls.push({ atMs: Number(atMs), call, kind });
  };
  const apps = processes.map((disabled) => {
    const switches = disabled.map((name) => [`AzureWebJobs.${name}.Disabled`, "true"] as const);
    const settings = { ...connections, ...Object.fromEntries(switches), BENCH_JOB: job };
    return spawnApp({ directory, settings, prepare: stack.provide, onLine });
  });
  const azure = createAzureServices({ settings: connections });
  try {
    await Promise.all(apps.map((app) => app.ready));
    return await work(azure);
  } finally {
    await Promise.all([...apps.map((app) => app.stop()), azure.close()]);
    await stack.close();
    await rm(directory, { recursive: true });
  }
}

/** The partitions take turns, and each event has a key of its own. */
async function sendFor(azure: AzureServices, seconds: number, sent: Visit[]): Promise<void> {
  const hub = azure.hub("visits", "EventHubConnection");
  for (let startMs = Date.now(), second = 1; second <= seconds; second++) {
    const visit: Visit = { key: sent.length, atMs: Date.now() };
    sent.push(visit);
    const body = Buffer.from(JSON.stringify(visit));
    await hub.send({ partition: String(visit.key % PARTITIONS) }, [{ body }]);
    await sleep(Math.max(0, startMs + second * 1000 - Date.now()));
  }
}

async function countChunks(azure: AzureServices): Promise<number> {
  const hub = azure.hub("visits-shuffle-1", "EventHubConnection");
  const { partitions } = await hub.describe();
  const ends = await Promise.all(partitions.map((id) => hub.describePartition(id)));
  return ends.reduce((sum, { lastSequenceNumber }) => sum + lastSequenceNumber + 1, 0);
}

/** Saving writes by leaving windows open is no result, so all but the last two must have closed. */
async function checkTable(
  azure: AzureServices,
  job: SparseJob,
  sent: readonly Visit[],
  endMs: number,
): Promise<void> {
  const closedThroughMs = (Math.floor(endMs / MINUTE_MS) - 1) * MINUTE_MS;
  const due = sent.filter(({ atMs }) => job === "count" || atMs < closedThroughMs);
  // A window that closed only while we waited would have been paid for outside the measurement.
  const giveUpAtMs = job === "count" ? endMs + CATCH_UP_MS : endMs;
  for (; ; await sleep(1000)) {
    const counts = new Map<number, number>();
    for await (const { cells } of azure.table("Visits", "AzureWebJobsStorage").query()) {
      counts.set(Number(cells.key), Number(cells.events));
    }
    const isRight = due.every(({ key }) => counts.get(key) === 1);
    if (isRight || Date.now() > giveUpAtMs) return check(isRight, JOBS[job].name);
  }
}

function mostInASecond(calls: readonly Call[]): number {
  const times = calls.map(({ atMs }) => atMs).sort((a, b) => a - b);
  let [most, first] = [0, 0];
  for (const [last, atMs] of times.entries()) {
    while (atMs - times[first]! >= 1000) first++;
    most = Math.max(most, last - first + 1);
  }
  return most;
}
