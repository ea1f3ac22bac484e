import { type Command, InvalidArgumentError } from "commander";
import type { HubNeed } from "../../local/host/messages.js";
import { exitSoon } from "../exit.js";
import { wholeNumber } from "../flags.js";
import { printable, table } from "../operate/output.js";
import { examplesText } from "../operate/common.js";
import { interrupted, PARTITIONS_OPTION } from "./dev.js";
import { partitionSizeOf, partitionSizeOption } from "./partition-size.js";

interface HubFlags {
  readonly hub?: readonly HubNeed[];
  readonly port: number;
  readonly partitions: number;
  readonly maxPartitionMib: number;
  readonly directory?: string;
  readonly json?: boolean;
}

export function addHubCommand(program: Command): void {
  program
    .command("hub")
    .summary("run the local Event Hubs server alone")
    .description(
      "Run a local stand-in for an Event Hubs namespace on 127.0.0.1, until SIGINT or SIGTERM. " +
        "The real Azure clients can use it. It checks no keys.",
    )
    .argument("[pipeline-files...]", "create the hubs and consumer groups that these need")
    .option(
      "--hub <name[:group,...]>",
      "create this hub too, with $Default and these groups, or else onceflow; repeat it for more",
      (text: string, earlier: HubNeed[] = []) => [...earlier, needOf(text)],
    )
    .option("--port <port>", "0 takes a free one", wholeNumber(0, 65_535), 5672)
    .option(...PARTITIONS_OPTION, wholeNumber(1, 1024), 4)
    .addOption(partitionSizeOption())
    .option("--directory <folder>", "keep hubs and events here; by default they are only in memory")
    .option("--json", "print the connection string and the hubs as JSON")
    .addHelpText(
      "after",
      `\n${examplesText(["hub functions/flight-delays.ts", "hub --hub orders --hub clicks:audit --directory .hub"])}`,
    )
    .action(async (files: string[], flags: HubFlags, command: Command) => {
      if (files.length === 0 && !flags.hub && flags.directory === undefined) {
        command.error("error: name a pipeline file, a --hub, or a --directory that has hubs");
      }
      await runHub(files, flags).finally(exitSoon);
    });
}

function needOf(text: string): HubNeed {
  const [, name, groups = "onceflow"] = /^([^:]+)(?::([^:]+))?$/.exec(text) ?? [];
  if (name !== undefined) return { name, consumerGroups: groups.split(",") };
  throw new InvalidArgumentError("Give a name such as orders, or orders:audit,billing.");
}

async function runHub(files: readonly string[], flags: HubFlags): Promise<void> {
  const { loadPlan } = await import("../load-pipeline.js");
  const { hubFor, hubsNeededBy } = await import("../../local/hub-needs.js");
  const { startLocalHub } = await import("../../local/hub/index.js");
  const plans = [];
  for (const file of files) plans.push(await loadPlan(file));
  const { port, directory, partitions } = flags;
  const hubs = hubsNeededBy(plans, flags.hub).map((need) => hubFor(need, partitions));
  const ending = interrupted();
  const hub = await startLocalHub({
    port,
    directory,
    hubs,
    ...partitionSizeOf(flags.maxPartitionMib),
  });
  const rows = hubs.map(({ name, consumerGroups }) => [
    name,
    [...new Set(["$Default", ...consumerGroups])].join(", "),
  ]);
  const lines = flags.json
    ? [JSON.stringify({ connectionString: hub.connectionString, port: hub.port, hubs })]
    : [
        `EventHubConnection=${hub.connectionString}`,
        ...(rows.length > 0 ? ["", ...table(["hub", "consumer groups"], rows)] : []),
        "",
        "Press Ctrl+C to stop.",
      ];
  console.log(lines.map(printable).join("\n"));
  await ending;
  await hub.close();
}
