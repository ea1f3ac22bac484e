import { once } from "node:events";
import { mkdir, rm, writeFile } from "node:fs/promises";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { pause } from "../../azure/retry.js";
import type { LogLevel } from "../../azure/system.js";
import { hasCode, messageOf, OnceflowError } from "../../errors.js";
import { type AppProcess, spawnApp } from "../app-process.js";
import {
  type LocalStack,
  type LocalStackOptions,
  NAMESPACES_FOLDER,
  startLocalStack,
} from "../stack.js";
import { type DevApp, devAppFor, inspectApp } from "./dev-app.js";
import { DATA_FOLDER, findRunningDev, removeDevFile, writeDevFile } from "./dev-file.js";

const POLL_MS = 300;
const USUAL_PORT = 7071;
/** A batch that is cut off is taken up again, so a reload need not wait long for one. */
const STOP_TIMEOUT_MS = 10_000;

export type DevEvent =
  | {
      readonly event: "started";
      readonly dataDirectory: string;
      readonly hubConnectionString: string;
      readonly storageConnectionString: string;
    }
  | { readonly event: "changed"; readonly file: string }
  | {
      readonly event: "ready";
      readonly pid: number | undefined;
      readonly pipelines: readonly string[];
      readonly hubs: readonly string[];
      readonly dashboardUrl: string | null;
    }
  | { readonly event: "failed"; readonly problem: string; readonly isOldCodeRunning: boolean };

export interface DevOptions {
  /** An app's folder or a pipeline file. */
  readonly target: string;
  /** The folder in which .onceflow is created. */
  readonly directory: string;
  readonly port?: number | undefined;
  readonly partitions: number;
  readonly hub?: LocalStackOptions["hub"];
  readonly logLevel: LogLevel;
  readonly watch: boolean;
  readonly build: boolean;
  readonly fresh?: boolean | undefined;
  readonly onEvent: (event: DevEvent) => void;
  /** Gets the output of the build and of the app. */
  readonly onLine: (line: string) => void;
}

/** Resolves once the stack is up. The app comes and goes with its sources, and the stack stays. */
export async function startDev(options: DevOptions): Promise<{ close(): Promise<void> }> {
  const { directory, partitions, hub } = options;
  const running = await findRunningDev(directory);
  const dataDirectory = join(directory, DATA_FOLDER);
  if (running) {
    throw new OnceflowError(
      "INVALID_INPUT",
      `\`onceflow dev\` is already running in this folder, as process ${running.pid}. If that ` +
        `process is something else, delete ${join(dataDirectory, "dev.json")}.`,
    );
  }
  const app = await devAppFor(options.target, options);
  const port = await choosePort(options.port);
  for (const part of options.fresh ? ["hub", NAMESPACES_FOLDER, "azurite"] : []) {
    await rm(join(dataDirectory, part), { recursive: true, force: true });
  }
  await mkdir(dataDirectory, { recursive: true });
  await writeFile(join(dataDirectory, ".gitignore"), "*\n");

  const stack = await startLocalStack([], { partitions, hub, directory: dataDirectory });
  await writeDevFile(directory, stack.settings);
  const { hubConnectionString, storageConnectionString } = stack;
  options.onEvent({
    event: "started",
    dataDirectory,
    hubConnectionString,
    storageConnectionString,
  });
  const ending = new AbortController();
  const reloading = new Reloader(app, stack, { ...options, port }, ending.signal).run();
  return {
    async close() {
      ending.abort();
      await reloading;
      await removeDevFile(directory);
      await stack.close();
    },
  };
}

class Reloader {
  #process: AppProcess | undefined;

  constructor(
    private readonly app: DevApp,
    private readonly stack: LocalStack,
    private readonly options: DevOptions,
    private readonly signal: AbortSignal,
  ) {}

  async run(): Promise<void> {
    const { app, options, signal } = this;
    const ended = once(signal, "abort").then(() => this.#stop());
    await app.watch.nextChange();
    await this.#reload();
    while (options.watch && (await pause(POLL_MS, signal))) {
      const file = await app.watch.nextChange();
      if (file === undefined) continue;
      // An editor or a checkout may be in the middle of writing several files.
      while ((await pause(POLL_MS, signal)) && (await app.watch.nextChange()) !== undefined);
      options.onEvent({ event: "changed", file });
      await this.#reload();
    }
    await ended;
  }

  async #reload(): Promise<void> {
    const problem = await this.#replaceApp().catch(messageOf);
    if (problem !== undefined) this.#report(problem);
  }

  /** Returns what went wrong, if anything did. The old code runs until the new is known to load. */
  async #replaceApp(): Promise<string | undefined> {
    const { app, stack, signal } = this;
    const { directory, port, logLevel, onLine, onEvent } = this.options;
    if (!(await app.prepare({ signal, onLine }))) return "The build failed.";
    const own = await app.settings();
    const outline = await inspectApp(app.folder, { ...own, ...stack.settings }, { signal, onLine });
    if (outline === undefined) return "The app failed to load.";

    // Whatever local.settings.json says, no hub or storage connection leads off this machine.
    const local = { ...stack.settings };
    for (const name of outline.hubConnections) local[name] = stack.hubConnectionString;
    for (const name of outline.storageConnections) local[name] = stack.storageConnectionString;
    Object.assign(local, await stack.setApart(outline.namesakeConnections));
    await writeDevFile(directory, local);
    await this.#stop();
    if (signal.aborted) return undefined;

    let hubs: string[] = [];
    const started = (this.#process = spawnApp({
      ...{ directory: app.folder, settings: { ...own, ...local }, port, logLevel, onLine },
      prepare(needs) {
        hubs = needs.map(({ name }) => name);
        stack.provide(needs);
      },
    }));
    void started.exited.then(async ({ code, signal: killedBy }) => {
      // Ctrl+C reaches the app too, and perhaps first.
      await pause(POLL_MS, signal);
      if (this.#process !== started) return;
      this.#process = undefined;
      this.#report(`The app has ended (${killedBy ?? `status ${code}`}).`);
    });
    const ready = await started.ready.catch((error: unknown) => {
      if (hasCode(error)) onLine(error.message);
    });
    if (ready === undefined) return undefined;
    const { pipelines, dashboardPath } = outline;
    const dashboardUrl = ready.url && dashboardPath ? ready.url + dashboardPath : null;
    onEvent({ event: "ready", pid: started.pid, pipelines, hubs, dashboardUrl });
    return undefined;
  }

  #report(problem: string): void {
    if (this.signal.aborted) return;
    this.options.onEvent({
      event: "failed",
      problem,
      isOldCodeRunning: this.#process !== undefined,
    });
  }

  async #stop(): Promise<void> {
    const old = this.#process;
    if (old === undefined) return;
    this.#process = undefined;
    const timer = setTimeout(() => void old.kill(), STOP_TIMEOUT_MS);
    await old.stop();
    clearTimeout(timer);
  }
}

/** The HTTP port is chosen once, so that the dashboard keeps its address across reloads. */
async function choosePort(wanted: number | undefined): Promise<number> {
  const server = createServer();
  try {
    await once(server.listen(wanted ?? USUAL_PORT, "127.0.0.1"), "listening");
  } catch (cause) {
    if (wanted === undefined) return choosePort(0);
    const problem = `cannot listen on port ${wanted} (${messageOf(cause)})`;
    throw new OnceflowError("INVALID_INPUT", `${problem}. Choose another with --port.`, { cause });
  }
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}
