import { type Command, Option } from "commander";
import { say } from "./output.js";
import type { CommonFlags } from "./session.js";
import { duration, operate, pipelineCommand } from "./common.js";

export function addStopCommand(program: Command): void {
  pipelineCommand(program, "stop", {
    summary: "have every shard finish its batch and rest",
    description:
      "Have every shard finish its batch and rest, and wait until they do, which takes at least " +
      "15 seconds. Events wait in the hub, which goes on expiring them.",
    findings: "the shards were not all at rest in time; the pipeline stays stopped",
    examples: ["stop functions/flight-delays.ts"],
  })
    .addOption(
      new Option("--timeout <duration>", "how long to wait")
        .argParser(duration)
        .default(120_000, "2m"),
    )
    .option("--no-wait", "only set the marker")
    .action((file: string, flags: CommonFlags & { timeout: number; wait: boolean }) =>
      operate(file, flags, async (session) => {
        const { stop } = await import("../../engine/repair/stop.js");
        const { name } = session.context.plan;
        session.announce();
        if (flags.wait) say(`Waiting for the shards of "${name}" to rest...`);
        const { isAtRest, busyShards } = await stop(
          session.context,
          flags.wait ? flags.timeout : 0,
        );
        const line = isAtRest
          ? `"${name}" is stopped, and every shard is at rest. \`onceflow resume\` starts it again.`
          : busyShards.length === 0
            ? `"${name}" is told to stop. A running app notices within 15 seconds.`
            : `"${name}" is told to stop, but these shards have not finished their last batch: ` +
              `${busyShards.join(", ")}. Either a sink is slow or failing, or the app is not running.`;
        return {
          json: { isAtRest, busyShards },
          lines: [line],
          hasFindings: flags.wait && !isAtRest,
        };
      }),
    );
}

export function addResumeCommand(program: Command): void {
  pipelineCommand(program, "resume", {
    summary: "let a stopped pipeline go on",
    description: "Let a stopped pipeline go on from where each shard rested.",
    examples: ["resume functions/flight-delays.ts"],
  })
    .option("--force", "even if a replay is unfinished, or the marker is damaged")
    .action((file: string, flags: CommonFlags & { force?: boolean }) =>
      operate(file, flags, async (session) => {
        const { resume } = await import("../../engine/repair/stop.js");
        session.announce();
        const wasStopped = await resume(session.context, flags.force === true);
        const said = wasStopped
          ? "is resumed. A running app notices within 15 seconds"
          : "was not stopped";
        return { json: { wasStopped }, lines: [`"${session.context.plan.name}" ${said}.`] };
      }),
    );
}
