// npm run chaos [-- --short] [--seed N]: the same faults for onceflow and for a plain trigger.
import { appendFileSync, mkdtempSync, rmSync } from "node:fs";
import { constants, tmpdir } from "node:os";
import { join } from "node:path";
import { Command, InvalidArgumentError } from "commander";
import { failuresOf, tableOf } from "./report.js";
import { FULL, scenarioOf, SHORT } from "./scenario.js";
import { runTrial, type Subject } from "./trial.js";

const { short, seed } = new Command("npm run chaos --")
  .description("Kill, pause and cut off a running app, then count its errors.")
  .option("--short", "a tenth of the events, in about two minutes")
  .option("--seed <number>", "decides the events and the faults", wholeNumber, 1)
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2))
  .parse()
  .opts<{ short?: true; seed: number }>();

// Exiting runs the handler that ends every child process. Dying of the signal would not.
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}

const scenario = scenarioOf(seed, short ? SHORT : FULL);
const logs = mkdtempSync(join(tmpdir(), "onceflow-chaos-"));
console.log(`Chaos with seed ${seed}. Logs are in ${logs}, and are kept unless it passes.`);

const failures = await compare().catch((error: Error) => [error.stack ?? String(error)]);
if (failures.length === 0) {
  rmSync(logs, { recursive: true });
  console.log(
    "Passed: onceflow lost nothing, doubled nothing, found nothing late, blamed no event, and no row went back.",
  );
} else {
  for (const failure of failures) console.error(`FAILED: ${failure}`);
  console.error(
    `The same plan of faults: npm run chaos -- ${short ? "--short " : ""}--seed ${seed}`,
  );
}
// Timers of faults that never came due may still be running.
process.exit(failures.length === 0 ? 0 : 1);

async function compare(): Promise<string[]> {
  const onceflow = await trialOf("onceflow");
  const plain = await trialOf("plain");
  console.log(`\n${tableOf(onceflow, plain)}\n`);
  return failuresOf(scenario.size, onceflow, plain);
}

async function trialOf(subject: Subject): ReturnType<typeof runTrial> {
  const log = (line: string): void =>
    appendFileSync(join(logs, `${subject}.log`), `${process.uptime().toFixed(3)} ${line}\n`);
  const progress = (line: string): void =>
    console.log(`${process.uptime().toFixed(0).padStart(4)} s  ${subject}: ${line}`);
  const outcome = await runTrial(subject, scenario, { log, progress });
  log(JSON.stringify(outcome));
  return outcome;
}

function wholeNumber(text: string): number {
  if (/^\d{1,15}$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give a whole number of up to 15 digits.");
}
