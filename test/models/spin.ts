import { spawnSync } from "node:child_process";
import { cpSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const MEMORY_LIMIT_MB = 1800;

export interface Verdict {
  readonly states: number;
  /** "holds", "breaks <promise>", or what went wrong with the search. */
  readonly outcome: string;
}

export class MissingProgram extends Error {}

/** Searches every state of a model, or until a promise is broken. */
export function verify(model: string, defines: Readonly<Record<string, number | string>>): Verdict {
  // Spin writes its verifier into the folder that it runs in.
  const folder = mkdtempSync(join(tmpdir(), "onceflow-model-"));
  try {
    cpSync(fileURLToPath(new URL(".", import.meta.url)), folder, { recursive: true });
    const flags = Object.entries(defines).map(([name, value]) => `-D${name}=${value}`);
    run(folder, "spin", [...flags, "-a", `${model}.pml`]);
    // A mutant is caught in less time than the optimiser would take.
    const level = "MUTANT" in defines ? "-O0" : "-O1";
    const options = ["-w", "-DSAFETY", "-DNOREDUCE", `-DMEMLIM=${MEMORY_LIMIT_MB}`];
    run(folder, "gcc", [level, ...options, "-o", "pan", "pan.c"]);
    const report = run(folder, join(folder, "pan"), ["-n", "-w23"]);
    return { states: Number(/(\S+) states, stored/.exec(report)?.[1]), outcome: outcomeOf(report) };
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

/** The verifier exits with 0 whatever it finds, and reports no errors if it gives up early. */
function outcomeOf(report: string): string {
  const promise = /assertion violated \(+promise_(\w+)/.exec(report)?.[1];
  if (promise) return `breaks ${promise}`;
  if (!report.includes("errors: 0")) return `fails: ${report.split("\n")[0]}`;
  const isCutShort = /not completed|depth too small|MEMLIM|out of memory/.test(report);
  return isCutShort ? "was not searched to the end" : "holds";
}

function run(cwd: string, program: string, args: readonly string[]): string {
  const { error, status, stdout, stderr } = spawnSync(program, args, { cwd, encoding: "utf8" });
  if (error && "code" in error && error.code === "ENOENT") {
    throw new MissingProgram(`There is no ${program} on the PATH. Install spin and gcc.`);
  }
  if (error) throw error;
  if (status !== 0) throw new Error(`${program} ${args.join(" ")} failed:\n${stdout}${stderr}`);
  return stdout;
}
