import type { Command } from "commander";
import { describeSearches } from "../../monitor/search.js";
import type { PipelineStatus } from "../../monitor/status-types.js";
import { dateOf, table } from "./output.js";
import type { CommonFlags } from "./session.js";
import { counted } from "../terminal.js";
import { operate, pipelineCommand } from "./common.js";

export function addStatusCommand(program: Command): void {
  pipelineCommand(program, "status", {
    summary: "show whether a pipeline is healthy",
    description: "Show a pipeline's health, its problems and each shard's progress. It only reads.",
    findings: "the pipeline is degraded, failing, stopped or not started",
    examples: ["status functions/flight-delays.ts"],
  }).action((file: string, flags: CommonFlags) =>
    operate(file, flags, async ({ context }) => {
      const { readStatus } = await import("../../monitor/status.js");
      const status = await readStatus(context.plan, context.services);
      return {
        json: status,
        lines: linesOf(status, file),
        hasFindings: status.health !== "healthy",
      };
    }),
  );
}

function linesOf(status: PipelineStatus, file: string): string[] {
  const { pipeline, health, problems, partitions, backlog, deadLetters } = status;
  if (partitions.length === 0 && status.errors.length === 0) {
    return [`${pipeline}: ${health}. It has stored nothing in this account.`];
  }
  const failures = [
    ...status.errors,
    ...partitions.flatMap(({ lastError, readError }) => [
      lastError?.isOver === false ? lastError : null,
      readError,
    ]),
  ].flatMap((failure) => failure?.message ?? []);
  const rows = partitions.map((shard) => [
    `${shard.stage}/${shard.partition}`,
    shard.held ? `${shard.state}, waits for ${shard.held.waitsFor}` : shard.state,
    shard.position ?? undefined,
    shard.backlog ?? undefined,
    spanText(shard.lagMs),
    shard.batchId ? spanText(status.readAtMs - (shard.lastBatchAtMs ?? NaN), " ago") : undefined,
    dateOf(shard.watermarkMs ?? NaN)?.toISOString(),
    shard.stateBytes ?? undefined,
  ]);
  const headings = ["shard", "state", "position", "backlog", "lag", "last batch", "watermark"];
  return [
    `${pipeline}: ${health}`,
    ...problems.map(({ kind, detail }) => `  ${kind}: ${detail}`),
    ...[...new Set(failures)].map((message) => `  ${message}`),
    ...describeSearches(partitions, file).map((text) => `  ${text}`),
    "",
    ...table([...headings, "state bytes"], rows),
    "",
    `${backlog === null ? "An unknown number of events" : counted(backlog, "event")} waiting, and ` +
      `${counted(deadLetters.lastHour, "dead letter")} in the last hour.`,
  ];
}

function spanText(ms: number | null, suffix = ""): string | undefined {
  if (ms === null || Number.isNaN(ms)) return undefined;
  const units = Object.entries({ d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000 });
  const [unit, size] = units.find(([, unitMs]) => Math.abs(ms) >= 2 * unitMs) ?? ["ms", 1];
  return `${Math.round(ms / size)}${unit}${suffix}`;
}
