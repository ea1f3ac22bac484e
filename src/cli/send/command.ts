import { type Command, InvalidArgumentError, Option } from "commander";
import { DEFAULT_HUB_CONNECTION, DEFAULT_STORAGE_CONNECTION } from "../../ports/services.js";
import { checkName } from "../../options/checks.js";
import { EXIT, exitSoon } from "../exit.js";
import { addFileFlags, durationBetween, orAdvise } from "../flags.js";
import type { SendFlags } from "./index.js";

const LOOPBACK = "127.0.0.1";
const MIN_RATE = 0.001;

export function addSendCommand(program: Command): void {
  const command = program
    .command("send")
    .summary("send files, a socket's lines or new blobs to an event hub")
    .description("Send one event for each record of JSON, CSV, Avro or Parquet, or for each line.")
    .argument("<hub>", "the event hub's name", hubName)
    .argument("[files...]", "default: standard input, which - also names")
    .addOption(
      new Option("--listen <[host:]port>", `take lines over TCP; the default host is ${LOOPBACK}`)
        .argParser(address)
        .conflicts(["blobs", "format", "encoding", "delimiter", "decimal", "text", "keepAvro"]),
    )
    .option("--blobs <container[/prefix]>", "send the blobs there that have not been sent", folder)
    .addOption(
      new Option("--watch [interval]", "with --blobs, keep looking for new ones")
        .preset("5s")
        .argParser(durationBetween("100ms", "1d")),
    )
    .option("--partition-key <field>", "a field or dotted path; default: partitions take turns")
    .option("--keep-avro", "send an Avro file's records as Avro, and not as JSON")
    .option("--rate <events>", "the most events a second", rate)
    .option("--connection <setting>", "names the hub's namespace", DEFAULT_HUB_CONNECTION)
    .option(
      "--storage-connection <setting>",
      "names the blobs' account",
      DEFAULT_STORAGE_CONNECTION,
    )
    .option("--dev", "use the `onceflow dev` in this folder, whatever the settings say");
  addFileFlags(command)
    .addHelpText(
      "after",
      `
Settings come from the environment or local.settings.json, or else from \`onceflow dev\`.

Examples:
  onceflow send flights flights.csv --partition-key origin --rate 500
  onceflow send logs --listen 9999
  onceflow send orders --blobs uploads/orders/ --watch`,
    )
    .action(async (hub: string, files: string[], flags: SendFlags) => {
      if (files.length > 0 && (flags.listen || flags.blobs)) {
        command.error("error: give files, --listen or --blobs, and only one of them");
      }
      if (flags.watch !== undefined && !flags.blobs) command.error("error: --watch needs --blobs");
      // Commander would repeat a refused value, and this one may hold a key.
      if (/[=;]/.test(flags.connection + flags.storageConnection)) {
        command.error("error: give the name of a setting, not the connection string itself");
      }
      try {
        const { sendToHub } = await import("./index.js");
        if (!(await sendToHub(hub, files, flags))) process.exitCode = EXIT.failure;
      } finally {
        exitSoon();
      }
    });
}

function hubName(text: string): string {
  const advice = "Give the hub's name first: letters, digits, periods, hyphens and underscores.";
  return orAdvise(advice, () => checkName(text, "hub", "send"));
}

function folder(text: string): SendFlags["blobs"] {
  const [container, ...path] = text.split("/");
  const advice = "Give a container's name and any prefix, such as uploads/orders/.";
  orAdvise(advice, () => checkName(container, "container", "send"));
  return { container: container as string, prefix: path.join("/") };
}

function address(text: string): SendFlags["listen"] {
  const [, ipv6, host, port] = /^(?:(?:\[(.+)\]|([^:]+))?:)?(\d{1,5})$/.exec(text) ?? [];
  if (Number(port) <= 65_535) return { host: ipv6 ?? host ?? LOOPBACK, port: Number(port) };
  throw new InvalidArgumentError("Give a port such as 9999, or a host and a port.");
}

function rate(text: string): number {
  if (/^\d+(?:\.\d+)?$/.test(text) && Number(text) >= MIN_RATE) return Number(text);
  throw new InvalidArgumentError("Give a number of events a second, such as 500 or 0.5.");
}
