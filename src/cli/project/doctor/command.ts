import { resolve } from "node:path";
import { type Command, Option } from "commander";
import { EXIT } from "../../exit.js";
import { durationBetween, wholeNumber } from "../../flags.js";
import { appOption, projectAction } from "../action.js";

interface DoctorFlags {
  readonly app: string;
  readonly timeout: number;
  readonly instanceMemory?: number;
  readonly eventBytes?: number;
  readonly dev?: true;
  readonly json?: true;
  readonly strict?: true;
}

export function addDoctorCommand(program: Command): void {
  program
    .command("doctor")
    .summary("check settings, access, hubs, storage, host.json and memory")
    .description(
      "Check that the app's settings, hubs, consumer groups, containers, tables and host.json " +
        "are as its pipelines need them, and that each function fits in its instance's memory. " +
        "It says what to fix, and changes nothing.",
    )
    .argument("[pipeline-files...]", "check these, as a worker runs them, in place of the app")
    .addOption(appOption())
    .addOption(
      new Option("--timeout <duration>", "how long to wait for each answer")
        .argParser(durationBetween("1s", "10m"))
        .default(30_000, "30s"),
    )
    .option(
      "--instance-memory <MiB>",
      "of an instance or a worker; default: instanceMemoryMB in infra/",
      wholeNumber(1, 1_048_576),
    )
    .option(
      "--event-bytes <bytes>",
      "the mean size of source events; default 4000",
      wholeNumber(1, 20_971_520),
    )
    .option("--dev", "check the running `onceflow dev`, whatever the settings say")
    .option("--json", "print the findings as JSON")
    .option("--strict", "fail on warnings too")
    .addHelpText(
      "after",
      `
Settings come from the environment, then from the app's local.settings.json,
then from a running \`onceflow dev\`.
Exit status: 0 if nothing is an error, 3 if something is, 2 on wrong usage.`,
    )
    .action(projectAction(doctor));
}

async function doctor(files: string[], flags: DoctorFlags): Promise<void> {
  const { examine } = await import("./examine.js");
  const { formatFindings } = await import("./finding.js");
  const findings = await examine({
    directory: resolve(flags.app),
    files,
    wantsDev: flags.dev === true,
    timeoutMs: flags.timeout,
    instanceMib: flags.instanceMemory,
    eventBytes: flags.eventBytes,
  });
  const ok = findings.every(
    ({ level }) => level === "ok" || (level === "warning" && !flags.strict),
  );
  console.log(
    flags.json ? JSON.stringify({ ok, findings }, undefined, 2) : formatFindings(findings),
  );
  if (!ok) process.exitCode = EXIT.findings;
}
