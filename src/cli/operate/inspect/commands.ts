import type { Command } from "commander";
import { toPlainJson } from "../../../values/plain-json.js";
import { fields, rangeText, table } from "../output.js";
import type { CommonFlags, Outcome, Session } from "../session.js";
import { counted } from "../../terminal.js";
import { listLimit, operate, pipelineCommand, SHARD_OPTION } from "../common.js";
import type { BatchSummary } from "./batches.js";

interface ListFlags extends CommonFlags {
  readonly limit: number;
  readonly shard?: string;
}

export function addStateCommand(program: Command): void {
  pipelineCommand(program, "state", {
    summary: "look up a key in a step's state",
    description:
      "Show what a stateful step holds for a key. With no key, show its first entries; with no " +
      "step, list the steps. It only reads.",
    findings: "the key has no state",
    examples: [
      "state functions/flight-delays.ts daily LAX",
      "state totals.ts by-id 7        (the number)",
      `state totals.ts by-id '"7"'    (the text)`,
      `state totals.ts by-route '["LAX",7]'`,
    ],
  })
    .argument("[step]", "the name of a stateful step")
    .argument("[key]", "JSON; anything that is not JSON is text")
    .option("--limit <rows>", "the most rows to show", listLimit, 100)
    .action((file: string, step: string | undefined, key: string | undefined, flags: ListFlags) =>
      operate(file, flags, (session) =>
        step === undefined ? listSteps(session) : lookUp(session, step, key, flags.limit),
      ),
    );
}

async function listSteps({ context }: Session): Promise<Outcome> {
  const { summarizeState } = await import("./state.js");
  const steps = await summarizeState(context);
  const rows = steps.map(({ step, stage, entries, bytes, kind }) => [
    step,
    stage,
    entries,
    bytes,
    kind,
  ]);
  const lines = table(["step", "stage", "entries", "bytes", "kind"], rows);
  return {
    json: { steps },
    lines: steps.length > 0 ? lines : ["The pipeline has no stateful step."],
  };
}

async function lookUp(
  { context }: Session,
  step: string,
  key: string | undefined,
  limit: number,
): Promise<Outcome> {
  const { findState } = await import("./state.js");
  const { rows, hasMore, lookalike } = await findState(context, { step, key, limit });
  const json = { step, rows, hasMore };
  if (rows.length === 0) {
    const lines = [`Step "${step}" has no state${key === undefined ? "" : ` for the key ${key}`}.`];
    if (lookalike) lines.push(`It has some for the key '${lookalike}', which is of another type.`);
    return { json, lines, hasFindings: key !== undefined };
  }
  const lines = rows.map(({ shard, row }) => `${shard}  ${toPlainJson(row)}`);
  return {
    json,
    lines: hasMore ? [...lines, "There are more. Raise --limit to see them."] : lines,
  };
}

export function addLogCommand(program: Command): void {
  const log = program
    .command("log")
    .summary("list and show the batches in a pipeline's log")
    .description("List and show the batches in a pipeline's log. `list` is the default.")
    .addHelpText("after", "\nExample:\n  onceflow log functions/flight-delays.ts");

  pipelineCommand(log, "list", {
    summary: "list the newest batches",
    description: "List the newest batches, oldest first. It only reads.",
    examples: ["log functions/flight-delays.ts --shard flights/0 --limit 50"],
    isDefault: true,
  })
    .option(...SHARD_OPTION)
    .option("--limit <batches>", "the most batches to show", listLimit, 20)
    .action((file: string, flags: ListFlags) =>
      operate(file, flags, async ({ context }) => {
        const { listBatches } = await import("./batches.js");
        const batches = await listBatches(context, flags);
        const rows = batches.map((batch) => [
          batch.batch,
          batch.time.toISOString(),
          sequenceText(batch),
          ...[batch.events, batch.rows, batch.late, batch.deadLetters],
        ]);
        const headings = ["batch", "time", "sequence", "events", "rows", "late", "dead letters"];
        const lines = rows.length > 0 ? table(headings, rows) : ["The log holds no batch."];
        return { json: { batches }, lines };
      }),
    );

  pipelineCommand(log, "show", {
    summary: "show one batch",
    description: "Show what one batch took in, changed and put out. It only reads.",
    examples: ["log show functions/flight-delays.ts flights/0/12 --events"],
  })
    .argument("<batch>", "<stage>/<partition>/<batch id>, as `log list` shows it")
    .option("--events", "also show its raw events")
    .action((file: string, name: string, flags: CommonFlags & { events?: boolean }) =>
      operate(file, flags, async ({ context }) => {
        const { showBatch } = await import("./batches.js");
        const { details, events } = await showBatch(context, name);
        if (!flags.events) return { json: details, lines: fields(details) };
        const lines = [...fields(details), "", ...events.map(toPlainJson)];
        return { json: { ...details, loggedEvents: events }, lines };
      }),
    );
}

function sequenceText(batch: BatchSummary): string {
  const { fromSequenceNumber, throughSequenceNumber, endsWithin, lost } = batch;
  const whole = rangeText(fromSequenceNumber, throughSequenceNumber);
  const parts = [whole, endsWithin !== undefined && `part of ${endsWithin}`].filter(Boolean);
  return `${lost ? "lost " : ""}${parts.join(", ") || "-"}`;
}

export function addVerifyCommand(program: Command): void {
  pipelineCommand(program, "verify", {
    summary: "check a pipeline's stored data for damage",
    description:
      "Check the manifest, every shard's checkpoint, segments, snapshots and spills, and the dead " +
      "letters. It only reads, and is safe on a running pipeline.",
    findings: "it found damage",
    examples: ["verify functions/flight-delays.ts"],
  }).action((file: string, flags: CommonFlags) =>
    operate(file, flags, async ({ context }) => {
      const { verify } = await import("../../../engine/repair/verify.js");
      const { checked, problems, notes } = await verify(context);
      const counts = [
        counted(checked.shards, "shard"),
        counted(checked.segments, "segment"),
        counted(checked.records, "record"),
        counted(checked.snapshots, "snapshot"),
        counted(checked.spills, "spill"),
        counted(checked.deadLetters, "dead letter"),
      ];
      const verdict = problems.length === 0 ? "No damage" : counted(problems.length, "problem");
      return {
        json: { isIntact: problems.length === 0, checked, problems, notes },
        lines: [
          ...problems.map(({ message }) => message),
          ...notes.map((note) => `Note: ${note}`),
          `${verdict} in ${counts.join(", ")}.`,
        ],
        hasFindings: problems.length > 0,
      };
    }),
  );
}
