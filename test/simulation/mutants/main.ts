import { Command, Option } from "commander";
import { CompiledCopy, readSources } from "../compiled-copy.js";
import { wholeNumber } from "../flags.js";
import { SIMULATOR_FAILED } from "../checkers/violation.js";
import type { Series } from "../seeds.js";
import { MUTANTS } from "./catalogue.js";
import { applyMutant, type Mutant } from "./mutant.js";

const { seeds, only, series, workers, verbose } = new Command("npm run simulate:mutants --")
  .description("Breaks a copy of the engine in one way after another. The simulation must notice.")
  .option("--seeds <count>", "the last seed that may catch a mutant", wholeNumber(1), 50_000)
  .option("--only <text>", "only the mutants whose names hold this text", "")
  .addOption(new Option("--series <name>", "only those of one series").choices(["first", "second"]))
  .option("--workers <count>", "how many threads to use", wholeNumber(1), 2)
  .option("--verbose", "print the last steps of each failing run")
  .parse()
  .opts<{ seeds: number; only: string; series?: Series; workers: number; verbose?: boolean }>();

const sources = readSources();
const chosen = MUTANTS.filter(
  (one) => one.name.includes(only) && (series ?? one.series) === one.series,
);
const width = Math.max(...chosen.map(({ name }) => name.length));
const patched = (mutant: Mutant) => applyMutant(mutant, (file) => sources.get(file));
// A patch that no longer applies ends the run now, not minutes into it.
chosen.forEach(patched);

let seedsRun = 0;

/** A failure counts only if a checker found it, and the unchanged engine passes the same seed. */
async function isCaught(mutant: Mutant, original: CompiledCopy): Promise<boolean> {
  const copy = new CompiledCopy(new Map([...sources, ...patched(mutant)]));
  const { failures, seeds: tried } = await copy
    .sweep({ from: 1, seeds, focus: mutant.focus, series: mutant.series, maxFailures: 1 })
    .finally(() => copy.close());
  seedsRun += tried;
  const say = (verdict: string) => console.log(`${mutant.name.padEnd(width)}  ${verdict}`);
  const [failure] = failures;
  if (failure === undefined) {
    say(`SURVIVED ${seeds} seeds`);
    return false;
  }
  const { seed, invariant, report } = failure;
  const isSound = invariant !== SIMULATOR_FAILED && !(await original.replay(seed)).hasFailed;
  if (isSound) say(`caught by seed ${String(seed).padEnd(10)} ${invariant}`);
  else say(`NOT JUDGED: seed ${seed} fails for another reason`);
  if (verbose || !isSound) console.log(`${report.replace(/\nReplay it with.*/, "")}\n`);
  return isSound;
}

const waiting = [...chosen];
let caught = 0;

async function takeMutants(): Promise<void> {
  const original = new CompiledCopy(sources);
  try {
    for (let mutant; (mutant = waiting.shift());) if (await isCaught(mutant, original)) caught++;
  } finally {
    await original.close();
  }
}

await Promise.all(Array.from({ length: workers }, takeMutants));
console.log(`${caught} of ${chosen.length} mutants were caught, in ${seedsRun} runs.`);
process.exitCode = caught > 0 && caught === chosen.length ? 0 : 1;
