import { type Command, InvalidArgumentError, Option } from "commander";
import type { ReplayPlan } from "../../engine/repair/replay-plan.js";
import { rangeText, say, table } from "./output.js";
import type { ResetPreview, Target } from "../../engine/repair/reset-preview.js";
import type { CommonFlags, Outcome, Session } from "./session.js";
import { counted } from "../terminal.js";
import {
  DRY_RUN_NOTE,
  DRY_RUN_OPTION,
  operate,
  pipelineCommand,
  pointInTime,
  SHARD_OPTION,
  YES_OPTION,
} from "./common.js";
import { skipNamedEvent } from "./skip-event.js";

interface RepairFlags extends CommonFlags {
  readonly dryRun?: boolean;
  readonly event?: string;
  readonly force?: boolean;
  readonly shard?: string;
  readonly to?: readonly Target[];
}

const FORCE_OPTION = [
  "--force",
  "give up the rows of a last batch that cannot be delivered",
] as const;
const SINKS_NOTE =
  "Sinks keep what they have: keyed rows are replaced as they come up again, and blobs and " +
  "events are written again.";
const PROGRESS_INTERVAL_MS = 5000;

export function addSkipCommand(program: Command): void {
  pipelineCommand(program, "skip", {
    summary: "go on without lost events, or one named event, and keep the state",
    description:
      "Take shards past events that the hub has expired (SEQUENCE_GAP) and chunks that a shuffle " +
      "has lost (SHUFFLE_GAP). The state is kept, and each loss is recorded as a dead letter. " +
      "With --event, set that one event aside instead, as a dead letter that can be redriven.",
    examples: [
      "skip functions/flight-delays.ts --dry-run",
      "skip functions/flight-delays.ts --event flights/3/1042",
    ],
  })
    .option(...SHARD_OPTION)
    .addOption(
      new Option(
        "--event <uid>",
        "an event as errors name it, such as flights/3/1042, or one record, such as flights/3/1042.7",
      ).conflicts("shard"),
    )
    .option(...DRY_RUN_OPTION)
    .option(...YES_OPTION)
    .action((file: string, flags: RepairFlags) => operate(file, flags, (s) => skip(s, flags)));
}

async function skip(session: Session, flags: RepairFlags): Promise<Outcome> {
  if (flags.event !== undefined) return skipNamedEvent(session, flags.event, flags.dryRun === true);
  const { findGaps, skipGaps } = await import("../../engine/repair/skip.js");
  const found = await findGaps(session.context, flags.shard);
  const gaps = found.map(({ stage, partition, lost, missingChunks }) => {
    return { shard: `${stage}/${partition}`, lost, missingChunks };
  });
  const json = { isDryRun: flags.dryRun === true, gaps, skipped: [] };
  if (gaps.length === 0)
    return { json, lines: ["No shard has a gap, so there is nothing to skip."] };
  const lostText = (from: number, through: number): string =>
    `${counted(through - from + 1, "event")} (${rangeText(from, through)})`;
  const shown = gaps.flatMap(({ shard, lost, missingChunks = [] }) =>
    lost
      ? `${shard}: ${lostText(lost.from, lost.through)} expired unread.`
      : missingChunks.map((missing) => `${shard}: ${missing}.`),
  );
  if (flags.dryRun) return { json, lines: [...shown, DRY_RUN_NOTE] };

  await session.confirm(shown, "Results will lack these, and any more that expire meanwhile.");
  const { lost: skipped, withoutLead } = await skipGaps(session.context, found);
  const lines = [
    ...skipped.map(({ shard, from, through }) => `${shard}: skipped ${lostText(from, through)}.`),
    `${counted(gaps.length, "shard")} can go on, with the state as it was.`,
    ...withoutLead.map(
      (shard) =>
        `${shard} has no fetch group to read on through. If the hub expires more before the app ` +
        'retries, deploy onDataLoss: "continue" until it has caught up.',
    ),
  ];
  return { json: { ...json, skipped }, lines };
}

export function addResetCommand(program: Command): void {
  pipelineCommand(program, "reset", {
    summary: "start again with empty state, from a time or position",
    description:
      "Drop a pipeline's state, and read its hubs again from a time or position. The app may be " +
      "running. If this is cut short, run it again.",
    examples: [
      "reset functions/flight-delays.ts --to 2026-03-01T12:00Z --dry-run",
      "reset functions/flight-delays.ts --to latest --to flights/2=1500 --yes",
    ],
  })
    .option(
      "--to <start>",
      "earliest, latest, an ISO time, an age such as 2h, or a sequence number. Put <hub>= or " +
        "<hub>/<partition>= in front to narrow it, and repeat it. Default: each source's own start",
      (text: string, earlier: Target[] = []) => [...earlier, targetOf(text)],
    )
    .option(...DRY_RUN_OPTION)
    .option(...YES_OPTION)
    .option(...FORCE_OPTION)
    .action((file: string, flags: RepairFlags) => operate(file, flags, (s) => reset(s, flags)));
}

function targetOf(text: string): Target {
  const [, selector, start = ""] = /^(?:(.+)=)?(.*)$/s.exec(text) ?? [];
  if (start === "earliest" || start === "latest") return { selector, start };
  if (/^\d{1,15}$/.test(start)) return { selector, start: { sequenceNumber: Number(start) } };
  try {
    return { selector, start: { enqueuedAtMs: pointInTime(start) } };
  } catch {
    throw new InvalidArgumentError(
      "Give earliest, latest, a time such as 2026-03-01T12:00Z, an age such as 2h, or a sequence number.",
    );
  }
}

async function reset(session: Session, flags: RepairFlags): Promise<Outcome> {
  const { previewReset, startFrom } = await import("../../engine/repair/reset-preview.js");
  const { resetPipeline } = await import("../../engine/repair/reset.js");
  const { context } = session;
  const { to: targets = [], force } = flags;
  const { MemoryBlobStore } = await import("../../testing/memory-blob-store.js");
  const preview = await previewReset(context, targets, new MemoryBlobStore(context.services.clock));
  const json = { isDryRun: flags.dryRun === true, ...preview };
  const shown = resetLines(preview);
  if (flags.dryRun) return { json, lines: [...shown, DRY_RUN_NOTE] };

  await session.confirm(shown, `All the state of "${context.plan.name}" will be dropped.`);
  const { generation } = await resetPipeline(context, { start: startFrom(targets), force });
  const { isStopped } = await import("../../engine/deploy/stop-marker.js");
  const staysStopped = await isStopped(context.store, context.plan.name);
  return {
    json: { ...json, generation, staysStopped },
    lines: [
      `"${context.plan.name}" is reset, as generation ${generation}. ${nextStep(staysStopped)}`,
    ],
  };
}

function resetLines({ shards, isDeployedCode }: ResetPreview): string[] {
  const rows = shards.map(({ shard, nextBefore, next, backlog }) => [
    shard,
    nextBefore,
    next,
    backlog,
  ]);
  const lines = [
    ...table(["shard", "next event now", "after the reset", "events to read"], rows),
    SINKS_NOTE,
    !isDeployedCode &&
      "This file's steps differ from the deployed code's, which will stop with STALE_CODE. Deploy this file.",
    shards.some(({ canFetch, next, nextBefore = 0 }) => !canFetch && next < nextBefore) &&
      "A source has no fetch group. To go back, also delete the host's checkpoints and restart the app.",
  ];
  return lines.filter((line) => line !== false);
}

export function addReplayCommand(program: Command): void {
  pipelineCommand(program, "replay", {
    summary: "compute everything again from the events in the log",
    description:
      "Drop a pipeline's state, and run the events in its log through this file's code, even if " +
      "the hub has expired them. The pipeline is stopped meanwhile. If this is cut short, run it " +
      "again, and it carries on.",
    examples: ["replay functions/flight-delays.ts --dry-run"],
  })
    .option(...DRY_RUN_OPTION)
    .option(...YES_OPTION)
    .option(...FORCE_OPTION)
    .action((file: string, flags: RepairFlags) => operate(file, flags, (s) => replay(s, flags)));
}

async function replay(session: Session, flags: RepairFlags): Promise<Outcome> {
  const { planReplay, replayPipeline } = await import("../../engine/repair/replay.js");
  const { checkShuffleHubs } = await import("../../engine/shuffle/width.js");
  const { plan, services } = session.context;
  await checkShuffleHubs(session.context);
  if (flags.dryRun) {
    const planned = await planReplay(session.context);
    return { json: { isDryRun: true, ...planned }, lines: [...replayLines(planned), DRY_RUN_NOTE] };
  }
  const done = { events: 0, deadLetters: 0 };
  let saidAtMs = Date.now();
  const result = await replayPipeline(plan, services, {
    force: flags.force,
    confirm: (planned) =>
      session.confirm(
        replayLines(planned),
        `The state of "${plan.name}" will be built from these alone.`,
      ),
    onBatch({ stage, events, deadLetters, isReplay }) {
      if (isReplay) return;
      if (plan.stages.find(({ name }) => name === stage)?.kind === "source") done.events += events;
      done.deadLetters += deadLetters;
      if (Date.now() - saidAtMs < PROGRESS_INTERVAL_MS) return;
      saidAtMs = Date.now();
      say(`Replayed ${counted(done.events, "event")} so far...`);
    },
  });
  const summary = `Replayed ${counted(done.events, "event")}, with ${counted(done.deadLetters, "dead letter")}`;
  return {
    json: { isDryRun: false, ...result, ...done },
    lines: [
      `${summary}, into generation ${result.newGeneration}. ${nextStep(result.staysStopped)}`,
    ],
  };
}

function replayLines({ shards, isResumed }: ReplayPlan): string[] {
  const rows = shards.map(
    ({ stage, partition, events, after, through, lostEvents, isCleanedUp }) => [
      ...[`${stage}/${partition}`, events, rangeText(after + 1, through), lostEvents],
      isCleanedUp ? "deleted" : "none",
    ],
  );
  const lines = [
    ...table(["shard", "events", "sequence", "lost", "earlier log"], rows),
    shards.some(({ isCleanedUp }) => isCleanedUp) &&
      "Some of the log is past retention and deleted. The new state will not count those events.",
    isResumed ? "An earlier replay was cut short, and this one carries on from there." : SINKS_NOTE,
  ];
  return lines.filter((line) => line !== false);
}

function nextStep(staysStopped: boolean): string {
  return staysStopped
    ? "It stays stopped until `onceflow resume`."
    : "A running app goes on from there within a minute.";
}
