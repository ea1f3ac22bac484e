import { type AzureServices, createAzureServices } from "../../azure/services.js";
import { readSetting, type Settings } from "../../azure/settings.js";
import type { HubInfo } from "../../ports/hub.js";
import { noConnection, readSources } from "../connections.js";
import { abortOnSignal } from "../exit.js";
import { type FileFlags, fileFlagsOf } from "../flags.js";
import { checkFiles, nameOfFile, readRecords, STANDARD_INPUT } from "../input-files.js";
import { PartitionKeyField } from "../partition-key.js";
import { counted, secondsSince, Terminal } from "../terminal.js";
import { BlobLedger, digest, LEDGER_PREFIX } from "./blob-ledger.js";
import { sendFromBlobs } from "./blobs.js";
import { retrying } from "./retry.js";
import { Sender } from "./sender.js";
import { sendFromSocket } from "./socket.js";

const MAX_TRIES = 4;
const LEDGER_CONTAINER = "onceflow";

export interface SendFlags extends FileFlags {
  readonly listen?: { readonly host: string; readonly port: number };
  readonly blobs?: { readonly container: string; readonly prefix: string };
  /** In milliseconds. */
  readonly watch?: number;
  readonly partitionKey?: string;
  readonly rate?: number;
  readonly connection: string;
  readonly storageConnection: string;
  readonly dev?: boolean;
}

/** Gives false if some of the input was not sent. */
export async function sendToHub(
  hubName: string,
  files: readonly string[],
  flags: SendFlags,
): Promise<boolean> {
  const terminal = new Terminal();
  await checkFiles(files);
  const services = createAzureServices({ settings: await settingsFor(flags, terminal) });
  const stop = new AbortController();
  try {
    const hub = services.hub(hubName, flags.connection);
    const info = await retrying(1, stop.signal, terminal.say)(() => hub.describe());
    abortOnSignal(stop);
    return await feed({ hubName, info, files, flags, services, terminal, signal: stop.signal });
  } finally {
    await services.close();
  }
}

interface Job {
  readonly hubName: string;
  readonly info: HubInfo;
  readonly files: readonly string[];
  readonly flags: SendFlags;
  readonly services: AzureServices;
  readonly terminal: Terminal;
  readonly signal: AbortSignal;
}

async function feed(job: Job): Promise<boolean> {
  const { hubName, info, flags, services, terminal, signal } = job;
  const { say } = terminal;
  const startedAtMs = performance.now();
  const isEndless = flags.listen !== undefined || flags.watch !== undefined;
  const retry = retrying(isEndless ? Infinity : MAX_TRIES, signal, say);
  const { partitionKey } = flags;
  const keys = partitionKey === undefined ? undefined : new PartitionKeyField(partitionKey);
  const totals = (): string =>
    `Sent ${counted(sender.sent, "event")} to "${hubName}" in ${secondsSince(startedAtMs)}.`;
  const sender: Sender = new Sender({
    ...{ keys, retry, terminal, signal },
    hub: services.hub(hubName, flags.connection),
    partitions: info.partitions,
    eventsPerSecond: flags.rate,
    onProgress: () => terminal.progress(totals),
  });
  const series = { id: services.random.token(), number: 0, nextIndex: 0 };
  const fileFlags = fileFlagsOf(flags);
  try {
    if (flags.listen) {
      await sendFromSocket({
        ...{ ...flags.listen, signal, say },
        send: (records, name) => sender.send(records, series, { name, needsKeys: false }),
      });
    } else if (flags.blobs) {
      const { container, prefix } = flags.blobs;
      await sendFromBlobs({
        ...{ container, prefix, sender, fileFlags, retry, signal, say },
        store: services.blobs(container, flags.storageConnection),
        ledger: ledgerOf(job, `${container}/${prefix}`),
        routing: [partitionKey, info.partitions],
        watchMs: flags.watch,
      });
    } else {
      for (const path of job.files.length > 0 ? job.files : [STANDARD_INPUT]) {
        if (path === STANDARD_INPUT && process.stdin.isTTY) say("Reading standard input.");
        for await (const records of readRecords(path, { ...fileFlags, notice: say }, signal)) {
          await sender.send(records, series, { name: nameOfFile(path), needsKeys: true });
        }
      }
    }
  } catch (error) {
    if (!signal.aborted || (error as Error).name !== "AbortError") throw error;
  } finally {
    say(totals());
  }
  if (keys?.notice) say(keys.notice);
  if (sender.refused > 0) say(`Failed: ${counted(sender.refused, "record")} did not fit the hub.`);
  const isCutShort = signal.aborted && !isEndless;
  if (isCutShort) say("Interrupted before the end of the input.");
  return sender.refused === 0 && !isCutShort;
}

/** The creation time tells this hub from others of its name, wherever they are. */
function ledgerOf({ hubName, info, flags, services }: Job, source: string): BlobLedger {
  const folder = `${hubName.toLowerCase()}/${digest(`${info.createdAtMs} ${source}`)}/`;
  const store = services.blobs(LEDGER_CONTAINER, flags.storageConnection);
  return new BlobLedger(store, LEDGER_PREFIX + folder, services.random);
}

/** The dev stack is used only where nothing else names a hub, unless it is asked for. */
async function settingsFor({ connection, dev }: SendFlags, terminal: Terminal): Promise<Settings> {
  const sources = await readSources(process.cwd(), process.env);
  const settings = { ...sources.environment, ...sources.local };
  const isSet = ["", "__fullyQualifiedNamespace"].some((suffix) =>
    readSetting(settings, connection + suffix),
  );
  if (isSet && !dev) {
    if (sources.dev)
      terminal.say(`Using the setting ${connection}. Add --dev to use \`onceflow dev\`.`);
    return settings;
  }
  if (sources.dev) return { ...settings, ...sources.dev };
  throw noConnection(connection, dev === true);
}
