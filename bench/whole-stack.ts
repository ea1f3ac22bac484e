import { mkdtemp, rm, writeFile, copyFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { createAzureServices } from "../src/azure/services.js";
import { spawnApp } from "../src/local/app-process.js";
import { startLocalStack } from "../src/local/stack.js";
import type { Job } from "./stack-app.js";

export const PARTITIONS = 4;
const GIVE_UP_MS = 180_000;

type Azure = ReturnType<typeof createAzureServices>;

/** Azurite, the hub, and the local host running stack-app.ts with the repository's host.json. */
export async function withApp<T>(
  job: Job,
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

export async function until(isDone: () => boolean): Promise<void> {
  for (const startMs = Date.now(); !isDone(); await sleep(50)) {
    if (Date.now() - startMs > GIVE_UP_MS)
      throw new Error("The app did not get through its events.");
  }
}
