import { Command, Option } from "commander";
import { CompiledCopy, readSources } from "./compiled-copy.js";
import { addCounts } from "./coverage.js";
import { wholeNumber } from "./flags.js";
import { type Focus, FOCUSES } from "./focus.js";
import { describeCounts } from "./report.js";
import type { Sweep } from "./sweep.js";

const SEEDS_PER_JOB = 250;
const SEEDS_PER_PROGRESS_LINE = 5000;

const { seed, seeds, from, focus, workers, maxFailures } = new Command("npm run simulate --")
  .description("Runs the engine through simulated faults, and checks its guarantees at each step.")
  .option(
    "--seeds <count>",
    "how many seeds to run, besides the second series' share",
    wholeNumber(1),
    2000,
  )
  .option("--from <seed>", "the first of them", wholeNumber(0), 1)
  .option("--seed <seed>", "replay one seed, and print its whole trace", wholeNumber(0))
  .addOption(
    new Option("--focus <kind>", "run only those of one kind").choices(Object.keys(FOCUSES)),
  )
  .option("--workers <count>", "how many threads to use", wholeNumber(1), 1)
  .option("--max-failures <count>", "stop after this many seeds have failed", wholeNumber(1), 1)
  .parse()
  .opts<{
    seed?: number;
    seeds: number;
    from: number;
    focus?: Focus;
    workers: number;
    maxFailures: number;
  }>();

const sources = readSources();
const total: Sweep = { seeds: 0, steps: 0, counts: {}, failures: [] };
const figure = (count: number) => count.toLocaleString("en-US");
let next = from;

async function withCopy(work: (copy: CompiledCopy) => Promise<void>): Promise<void> {
  const copy = new CompiledCopy(sources);
  await work(copy).finally(() => copy.close());
}

async function takeJobs(copy: CompiledCopy): Promise<void> {
  while (next < from + seeds && total.failures.length < maxFailures) {
    const job = {
      from: next,
      seeds: Math.min(SEEDS_PER_JOB, from + seeds - next),
      focus,
      maxFailures,
    };
    next += job.seeds;
    const done = await copy.sweep(job);
    total.seeds += done.seeds;
    total.steps += done.steps;
    total.failures.push(...done.failures);
    addCounts(total.counts, done.counts);
    for (const { report } of done.failures) console.log(`${report}\n`);
    if ((job.from + job.seeds - from) % SEEDS_PER_PROGRESS_LINE === 0)
      console.error(`${figure(total.seeds)} seeds`);
  }
}

if (seed === undefined) {
  const startedAtMs = performance.now();
  await Promise.all(Array.from({ length: workers }, () => withCopy(takeJobs)));
  const seconds = ((performance.now() - startedAtMs) / 1000).toFixed(1);
  const { failures } = total;
  if (failures.length === 0) console.log(describeCounts(total.counts));
  console.log(
    `${figure(total.seeds)} seeds from ${from}, ${figure(total.steps)} steps, ${seconds} s: ` +
      `${failures.length} failed. ${failures.map((failure) => failure.seed).join(" ")}`.trim(),
  );
  process.exitCode = failures.length > 0 ? 1 : 0;
} else {
  await withCopy(async (copy) => {
    const { report, hasFailed } = await copy.replay(seed);
    console.log(report);
    process.exitCode = hasFailed ? 1 : 0;
  });
}
