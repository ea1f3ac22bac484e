import { type ChildProcess, fork, spawn } from "node:child_process";
import { copyFile, mkdir, readFile, stat, writeFile } from "node:fs/promises";
import { dirname, isAbsolute, join, relative, resolve } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { readSetting, type Settings } from "../../azure/settings.js";
import { OnceflowError } from "../../errors.js";
import { readLocalSettings } from "../config-files.js";
import { readAppConfig } from "../host/app-config.js";
import { DATA_FOLDER } from "./dev-file.js";
import { SourceWatch } from "./source-watch.js";

export interface AppOutline {
  readonly pipelines: readonly string[];
  /** Names of settings. */
  readonly hubConnections: readonly string[];
  /** Those of them that must not lead to one namespace. */
  readonly namesakeConnections: readonly string[];
  readonly storageConnections: readonly string[];
  readonly dashboardPath: string | undefined;
}

export interface Supervision {
  readonly signal: AbortSignal;
  readonly onLine: (line: string) => void;
}

/** What `onceflow dev` was pointed at, as a function app. */
export interface DevApp {
  readonly folder: string;
  readonly watch: SourceWatch;
  /** Makes the app ready to load. False means that its build failed. */
  prepare(supervision: Supervision): Promise<boolean>;
  /** Settings to give the host, besides those that it reads for itself. */
  settings(): Promise<Settings>;
}

const NOT_SOURCES = ["test", "tests", "coverage"];

export async function devAppFor(
  target: string,
  { directory, build }: { readonly directory: string; readonly build: boolean },
): Promise<DevApp> {
  const path = resolve(directory, target);
  const info = await stat(path).catch(() => undefined);
  if (info === undefined) {
    const advice = "Name a function app's folder, or a pipeline file.";
    throw new OnceflowError("INVALID_INPUT", `${target} does not exist. ${advice}`);
  }
  return info.isDirectory() ? appInFolder(path, build) : appAroundFile(path, directory);
}

async function appInFolder(folder: string, mayBuild: boolean): Promise<DevApp> {
  await readAppConfig(folder, process.env);
  const text = await readFile(join(folder, "package.json"), "utf8");
  const { scripts } = JSON.parse(text.replace(/^\uFEFF/, "")) as { scripts?: { build?: string } };
  const builds = mayBuild && scripts?.build !== undefined;
  const watch = new SourceWatch(folder, builds ? [...NOT_SOURCES, "dist"] : NOT_SOURCES);
  return {
    folder,
    watch,
    async prepare(supervision) {
      if (!builds) return true;
      const isBuilt = await runBuild(folder, supervision);
      await watch.passOverBuildOutput();
      return isBuilt;
    },
    settings: () => Promise.resolve({}),
  };
}

function appAroundFile(file: string, directory: string): DevApp {
  const folder = join(directory, DATA_FOLDER, "app");
  const own = (path: string): string => JSON.stringify(new URL(path, import.meta.url).href);
  const entryPoint = `import { registerDashboard, registerPipeline } from ${own("../../azure/index.js")};
import { loadPipeline } from ${own("../../cli/load-pipeline.js")};
process.chdir(${JSON.stringify(directory)});
registerPipeline(await loadPipeline(${JSON.stringify(file)}));
registerDashboard();
`;
  const inside = relative(directory, file);
  const isOutside = inside.startsWith("..") || isAbsolute(inside);
  return {
    folder,
    watch: new SourceWatch(isOutside ? dirname(file) : directory, []),
    async prepare() {
      await mkdir(folder, { recursive: true });
      await writeFile(join(folder, "app.js"), entryPoint);
      await writeFile(join(folder, "package.json"), '{ "type": "module", "main": "app.js" }');
      await copyFile(join(directory, "host.json"), join(folder, "host.json")).catch(() =>
        writeFile(join(folder, "host.json"), '{ "version": "2.0" }'),
      );
      return true;
    },
    async settings() {
      const values = Object.entries(await readLocalSettings(directory));
      return Object.fromEntries(values.filter(([name]) => !readSetting(process.env, name)));
    },
  };
}

/** Undefined if the app fails to load. */
export async function inspectApp(
  folder: string,
  settings: Settings,
  supervision: Supervision,
): Promise<AppOutline | undefined> {
  const child = fork(fileURLToPath(new URL("inspect-app.js", import.meta.url)), [folder], {
    env: { ...process.env, ...settings },
    execArgv: [],
    stdio: ["ignore", "ignore", "pipe", "ipc"],
  });
  let outline: AppOutline | undefined;
  child.on("message", (message: AppOutline) => (outline = message));
  // Show the output only on failure. Otherwise the host loads the same code and prints it again.
  const lines: string[] = [];
  const onLine = (line: string): void => void lines.push(line);
  await finished(child, () => child.kill("SIGKILL"), { ...supervision, onLine });
  if (outline === undefined) for (const line of lines) supervision.onLine(line);
  return outline;
}

function runBuild(folder: string, supervision: Supervision): Promise<boolean> {
  const isWindows = process.platform === "win32";
  // A process group of its own lets us end npm together with the compiler that it starts.
  const child = spawn("npm run --silent build", {
    cwd: folder,
    shell: true,
    detached: !isWindows,
    stdio: ["ignore", "pipe", "pipe"],
  });
  const end = (): void => {
    if (child.pid === undefined) return;
    if (isWindows) return void spawn("taskkill", ["/pid", String(child.pid), "/t", "/f"]);
    try {
      process.kill(-child.pid, "SIGKILL");
    } catch {
      // It has ended by itself.
    }
  };
  return finished(child, end, supervision);
}

function finished(
  child: ChildProcess,
  end: () => void,
  { signal, onLine }: Supervision,
): Promise<boolean> {
  for (const input of [child.stdout, child.stderr]) {
    if (input) createInterface({ input }).on("line", onLine);
  }
  if (signal.aborted) end();
  signal.addEventListener("abort", end);
  return new Promise<boolean>((done) => {
    child.on("close", (code) => done(code === 0));
    child.on("error", ({ message }) => {
      onLine(message);
      done(false);
    });
  }).finally(() => signal.removeEventListener("abort", end));
}
