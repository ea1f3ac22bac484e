import { fork } from "node:child_process";
import { once } from "node:events";
import { BYTES_PER_EXPANDED_BYTE, BYTES_PER_STATE_BYTE, MIB } from "../src/cli/project/memory.js";
import { startAzurite } from "../src/local/azurite.js";
import { cellBytes } from "../src/log/step-data.js";
import { settingsOf } from "../src/pipeline/options.js";
import { atMost, type Figure, type Section } from "./measure.js";
import type { ShardCost, ShardJob } from "./shard-memory-job.js";

const { maxStepBytes } = settingsOf("defaults", {});
const mib = (bytes: number): number => Math.round(bytes / MIB);

/** Each phase has a new process, with half of the default instance as its heap. */
async function costsOf(
  phases: readonly ShardJob["phase"][],
  job: Omit<ShardJob, "storage" | "phase">,
): Promise<ShardCost[]> {
  const azurite = await startAzurite();
  const costs: ShardCost[] = [];
  try {
    for (const phase of phases) {
      const argument = JSON.stringify({ ...job, phase, storage: azurite.connectionString });
      const execArgv = ["--expose-gc", "--max-old-space-size=2048"];
      const child = fork(new URL("shard-memory-job.js", import.meta.url), [argument], { execArgv });
      child.on("message", (cost) => costs.push(cost as ShardCost));
      const [status] = (await once(child, "close")) as [number | null];
      if (status !== 0) throw new Error(`The phase "${phase}" failed.`);
    }
  } finally {
    await azurite.close();
  }
  return costs;
}

async function stateFigure(shards: number, stateMib: number, text: string): Promise<Figure> {
  const keys = Math.floor((0.99 * stateMib * MIB) / cellBytes("key-1234567", `[1,"${text}"]`));
  const [fill, load] = (await costsOf(["fill", "load"], { shards, keys, text })) as [
    ShardCost,
    ShardCost,
  ];
  const allowed =
    shards * (BYTES_PER_STATE_BYTE * stateMib * MIB + BYTES_PER_EXPANDED_BYTE * maxStepBytes);
  return {
    measure: `${shards} × ${stateMib} MiB of state, in values of ${text.length} "${text[0]}"`,
    result:
      `${mib(fill.liveBytes)} MiB at rest, ${mib(fill.peakBytes)} while rolling and ` +
      `${mib(load.peakBytes)} while loading, above ${mib(fill.idleBytes)}`,
    target: atMost(mib(Math.max(fill.peakBytes, load.peakBytes)), mib(allowed), " MiB"),
  };
}

async function batchFigure(shards: number, events: number, text: string): Promise<Figure> {
  const [{ peakBytes }] = (await costsOf(["expand"], { shards, keys: events, text })) as [
    ShardCost,
  ];
  return {
    measure: `${shards} shards with full batches, in rows of ${text.length} characters`,
    result: `${mib(peakBytes)} MiB`,
    target: atMost(mib(peakBytes), mib(shards * BYTES_PER_EXPANDED_BYTE * maxStepBytes), " MiB"),
  };
}

/** Peak resident memory, against what `doctor` allows for. */
export const shardMemory: Section = async () => [
  await stateFigure(4, 256, "x".repeat(2000)),
  await stateFigure(1, 128, "x".repeat(300)),
  await stateFigure(1, 128, "x".repeat(10)),
  await stateFigure(1, 128, "語".repeat(2000)),
];

export const batchMemory: Section = async () => [
  await batchFigure(4, 100, "x".repeat(1000)),
  await batchFigure(4, 400, "x".repeat(10)),
];
