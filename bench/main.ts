import { fork } from "node:child_process";
import { once } from "node:events";
import { cpus, totalmem } from "node:os";
import { fileURLToPath } from "node:url";
import type { Figure, Section } from "./measure.js";

const SECTIONS: Record<string, () => Promise<Section>> = {
  throughput: async () => (await import("./throughput.js")).throughput,
  "large-state": async () => (await import("./state.js")).largeState,
  "flat-memory": async () => (await import("./state.js")).flatMemory,
  migration: async () => (await import("./migration.js")).migration,
  "due-together": async () => (await import("./due-together.js")).dueTogether,
  "growing-state": async () => (await import("./growing-state.js")).growingState,
  "shard-memory": async () => (await import("./shard-memory.js")).shardMemory,
  "batch-memory": async () => (await import("./shard-memory.js")).batchMemory,
  overload: async () => (await import("./overload.js")).overload,
  "slow-services": async () => (await import("./slow-services.js")).slowServices,
  "step-speed": async () => (await import("./step-speed.js")).stepSpeed,
  scaling: async () => (await import("./scaling.js")).scaling,
  "table-job": async () => (await import("./storage.js")).tableJob,
  "batch-size": async () => (await import("./storage.js")).batchSize,
  "log-calls": async () => (await import("./storage.js")).logCalls,
  recovery: async () => (await import("./storage.js")).recovery,
  latency: async () => (await import("./latency.js")).latency,
  "sparse-costs": async () => (await import("./sparse-costs.js")).sparseCosts,
  "app-memory": async () => (await import("./app-memory.js")).appMemory,
  "app-load": async () => (await import("./app-load.js")).appLoad,
  nexmark: async () => (await import("./nexmark.js")).nexmark,
};

const IN_SMALL_HEAP = new Set([
  "migration",
  "due-together",
  "growing-state",
  "overload",
  "slow-services",
]);

async function inOwnProcess(name: string): Promise<Figure[]> {
  const execArgv = [
    "--expose-gc",
    ...(IN_SMALL_HEAP.has(name) ? ["--max-old-space-size=512"] : []),
  ];
  const child = fork(fileURLToPath(import.meta.url), [name], { execArgv });
  let figures: Figure[] | undefined;
  child.on("message", (message) => (figures = message as Figure[]));
  await once(child, "close");
  if (figures === undefined) throw new Error(`The section "${name}" failed.`);
  return figures;
}

async function report(names: readonly string[]): Promise<void> {
  const gibibytes = Math.round(totalmem() / 2 ** 30);
  console.log(
    `Node ${process.version}, ${cpus().length} × ${cpus()[0]?.model}, ${gibibytes} GiB\n`,
  );
  console.log("| Measure | Result | Target |\n| --- | --- | --- |");
  for (const name of names) {
    for (const { measure, result, target } of await inOwnProcess(name)) {
      const verdict = target ? `${target.text}: ${target.isReached ? "reached" : "missed"}` : "";
      console.log(`| ${measure} | ${result} | ${verdict} |`);
    }
  }
}

const names = process.argv.slice(2);
if (names.some((name) => !Object.hasOwn(SECTIONS, name))) {
  console.error(`Usage: npm run bench -- [${Object.keys(SECTIONS).join(" ")}]`);
  process.exitCode = 2;
} else if (process.send === undefined) {
  await report(names.length > 0 ? names : Object.keys(SECTIONS));
} else {
  process.on("disconnect", () => process.exit(1));
  const section = await SECTIONS[names[0] ?? ""]?.();
  process.send(await section?.(), () => process.exit());
}
