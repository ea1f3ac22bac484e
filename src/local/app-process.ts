import { fork } from "node:child_process";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import type { Settings } from "../azure/settings.js";
import type { LogLevel } from "../azure/system.js";
import type { HostMessage, HubNeed } from "./host/messages.js";

const KEPT_LINES = 200;

export interface AppProcessOptions {
  /** The built app's folder. */
  readonly directory: string;
  /** Added to this process's environment. They win over local.settings.json. */
  readonly settings: Settings;
  /** Runs after the app has loaded and before its triggers start. */
  readonly prepare?: (hubs: readonly HubNeed[]) => unknown;
  /** For HTTP functions. Default: a free one. */
  readonly port?: number;
  readonly logLevel?: LogLevel;
  /** Gets each line of the host's standard output and error. */
  readonly onLine?: (line: string) => void;
}

export interface AppExit {
  readonly code: number | null;
  readonly signal: NodeJS.Signals | null;
}

export interface AppProcess {
  readonly pid: number | undefined;
  /** The triggers have started. Rejects, with the host's output, if it ends first. */
  readonly ready: Promise<{ readonly url: string | undefined }>;
  readonly exited: Promise<AppExit>;
  /** The last lines that it wrote. */
  output(): string;
  /** SIGKILL: no hook runs, and partitions stay claimed until they expire. */
  kill(): Promise<AppExit>;
  /** Lets invocations finish, then runs `appTerminate`. */
  stop(): Promise<AppExit>;
}

/** Runs an app on the local host, in a process that ends with this one. */
export function spawnApp(options: AppProcessOptions): AppProcess {
  // Found from the package's root, since this module may be running from its source.
  const root = import.meta.url.replace(/(\/dist)?\/src\/local\/[^/]+$/, "");
  const main = fileURLToPath(`${root}/dist/src/local/host/main.js`);
  const flags = [`--port=${options.port ?? 0}`, `--log-level=${options.logLevel ?? "info"}`];
  const child = fork(main, ["--supervised", ...flags, "--", options.directory], {
    env: { ...process.env, ...options.settings },
    execArgv: [],
    stdio: ["ignore", "pipe", "pipe", "ipc"],
  });

  const lines: string[] = [];
  for (const input of [child.stdout, child.stderr]) {
    if (!input) continue;
    createInterface({ input }).on("line", (line) => {
      if (lines.push(line) > KEPT_LINES) lines.shift();
      options.onLine?.(line);
    });
  }
  const output = (): string => lines.join("\n");
  const exited = new Promise<AppExit>((resolve) => {
    child.on("close", (code, signal) => resolve({ code, signal }));
  });
  // A failure to send means that the host has ended, which `exited` reports.
  const send = (message: "start" | "stop"): void => void child.send(message, () => {});

  let isListening = false;
  const ready = new Promise<{ url: string | undefined }>((resolve, reject) => {
    child.on("error", reject);
    child.on("message", (message: HostMessage) => {
      isListening = true;
      if (message.kind === "ready") return resolve({ url: message.url });
      Promise.resolve()
        .then(() => options.prepare?.(message.hubs))
        .then(
          () => send("start"),
          (error: Error) => {
            reject(error);
            send("stop");
          },
        );
    });
    void exited.then(({ code, signal }) => {
      reject(new Error(`The app ended (${signal ?? code}) before it was ready.\n${output()}`));
    });
  });
  // A caller that kills the app while it starts may never await `ready`. That is no unhandled
  // rejection.
  ready.catch(() => {});

  return {
    pid: child.pid,
    ready,
    exited,
    output,
    kill() {
      child.kill("SIGKILL");
      return exited;
    },
    stop() {
      if (isListening) send("stop");
      else child.kill("SIGTERM");
      return exited;
    },
  };
}
