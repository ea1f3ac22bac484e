import { parentPort } from "node:worker_threads";
import { describeRun } from "./report.js";
import { simulate } from "./simulate.js";
import { sweep, type SweepOptions } from "./sweep.js";

export type Job = SweepOptions | { readonly replay: number };

export interface Replay {
  readonly report: string;
  readonly hasFailed: boolean;
}

async function replay(seed: number): Promise<Replay> {
  const run = await simulate(seed, { isTraced: true });
  return { report: describeRun(seed, run, Infinity), hasFailed: run.failure !== undefined };
}

parentPort?.on("message", async (job: Job) => {
  parentPort?.postMessage(await ("replay" in job ? replay(job.replay) : sweep(job)));
});
