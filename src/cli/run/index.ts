import { openSync, statSync, writeFileSync } from "node:fs";
import type { DeadLetter } from "../../engine/dead-letters/letters.js";
import { messageOf } from "../../errors.js";
import type { Plan } from "../../pipeline/plan.js";
import { toPlainJson } from "../../values/plain-json.js";
import { EXIT } from "../exit.js";
import { type FileFlags, fileFlagsOf } from "../flags.js";
import { checkFiles, invalidUse } from "../input-files.js";
import { loadPlan } from "../load-pipeline.js";
import { PartitionKeyField } from "../partition-key.js";
import { Terminal } from "../terminal.js";
import type { Place } from "./feed.js";
import { FileRun } from "./file-run.js";
import { FinalRows } from "./final-rows.js";
import { loadReferences } from "./references.js";
import { RowOutput } from "./sinks.js";
import { Summary } from "./summary.js";

export interface RunFlags extends FileFlags {
  readonly input: readonly string[];
  readonly reference?: readonly string[];
  readonly partitions: number;
  readonly partitionKey?: string;
  readonly batchSize: number;
  readonly now?: number;
  readonly deadLetters?: string;
  readonly final?: boolean;
  readonly strict?: boolean;
  readonly fieldCheck: boolean;
}

/** Gives false if dead letters make the run a failure. */
export async function runOnFiles(pipelineFile: string, flags: RunFlags): Promise<boolean> {
  const terminal = new Terminal();
  const { say } = terminal;
  // The pipeline's file may print as it loads.
  const output = new RowOutput(() => terminal.clear());
  const plan = await loadPlan(pipelineFile);
  const paths = pathsByHub(plan, flags.input, say);
  await checkFiles([...paths.values()].flat());

  const { partitions, partitionKey, batchSize, now: nowMs, reference = [] } = flags;
  const read = [pipelineFile, ...paths.values(), reference.map((r) => r.split("=").at(-1) ?? "")];
  const keep = flags.deadLetters && openDeadLetterFile(flags.deadLetters, read.flat());
  const keys = partitionKey === undefined ? undefined : new PartitionKeyField(partitionKey);
  const summary = new Summary(plan);
  const final = flags.final ? new FinalRows(plan) : undefined;
  const run = new FileRun(final?.plan ?? plan, {
    ...{ paths, partitions, partitionKey, keys, batchSize, nowMs, output, say },
    fileFlags: fileFlagsOf(flags),
    checksFields: flags.fieldCheck,
    onBatch(report) {
      summary.addBatch(report);
      terminal.progress(() => summary.totals);
    },
    onDeadLetter(letter, place) {
      summary.deadLetters.add(letter, place);
      // A row that is refused as it is written has already been counted.
      if (letter.sequenceNumber < 0 && letter.code === "ROW_REFUSED" && !letter.eventTime) {
        summary.addRows(letter.step, -1);
      }
      if (keep) keep(letter, place);
    },
  });
  await loadReferences(plan, reference, run.services, say);

  const interrupt = (): void => {
    const lost = final ? "open windows and changing results" : "open windows";
    [...summary.lines(run.times), `Interrupted, so ${lost} gave no rows.`].forEach(say);
    process.exit(EXIT.interrupted);
  };
  process.once("SIGINT", interrupt);
  try {
    await run.run();
    for (const [sink, rows] of (await final?.print(output)) ?? []) summary.setRows(sink, rows);
  } catch (error) {
    terminal.clear();
    summary.deadLetters.lines().forEach(say);
    throw error;
  } finally {
    process.off("SIGINT", interrupt);
    terminal.clear();
  }
  if (output.isClosed) return true;

  summary.lines(run.times).forEach(say);
  // If nothing got through, the dead letters have said why.
  if (!summary.isEveryEventDead) run.warnOfMissingFields();
  keys?.check();
  if (keys?.notice) say(keys.notice);
  if (summary.isEveryEventDead) say("Failed: every event became a dead letter.");
  else if (flags.strict && summary.deadLetters.count > 0)
    say("Failed: --strict allows no dead letters.");
  else return true;
  return false;
}

function pathsByHub(
  plan: Plan,
  inputs: readonly string[],
  say: (message: string) => void,
): Map<string, string[]> {
  const hubs = plan.stages.filter(({ kind }) => kind === "source").map(({ name }) => name);
  const paths = new Map<string, string[]>();
  for (const input of inputs) {
    // A path may hold "=" too, as in data/day=1/events.csv.
    const [, name, path = input] = /^([\w.-]+(?:@[\w.:-]+)?)=(.*)$/s.exec(input) ?? [];
    const hub =
      name === undefined && hubs.length === 1
        ? hubs[0]
        : hubs.find((known) => known.toLowerCase() === name?.toLowerCase());
    if (hub === undefined || path === "") {
      throw invalidUse(
        `--input ${input}: write <hub>=<file>, with a hub that the pipeline reads: ${hubs.join(", ")}.`,
      );
    }
    paths.set(hub, [...(paths.get(hub) ?? []), path]);
  }
  for (const hub of hubs) if (!paths.has(hub)) say(`Hub "${hub}" has no --input, so it is empty.`);
  return paths;
}

function openDeadLetterFile(
  path: string,
  pathsRead: readonly string[],
): (letter: DeadLetter, place: Place | undefined) => void {
  const idOf = (file: string): string | undefined => {
    const info = statSync(file, { throwIfNoEntry: false, bigint: true });
    return info?.isFile() ? `${info.dev}:${info.ino}` : undefined;
  };
  const attempt = <T>(work: () => T): T => {
    try {
      return work();
    } catch (error) {
      throw invalidUse(`--dead-letters: ${path} cannot be written: ${messageOf(error)}`);
    }
  };
  const file = attempt(() => {
    const id = idOf(path);
    if (id && pathsRead.some((other) => idOf(other) === id)) throw new Error("this run reads it.");
    return openSync(path, "w");
  });
  return ({ code, step, reason, value, body }, place) => {
    const content =
      value === undefined ? { body: body && Buffer.from(body).toString() } : { value };
    const line = `${toPlainJson({ ...place, code, step, reason, ...content })}\n`;
    attempt(() => writeFileSync(file, line));
  };
}
