import { spawn, type ChildProcess } from "node:child_process";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { OnceflowError } from "../errors.js";

const SERVICES = ["blob", "queue", "table"] as const;
type Service = (typeof SERVICES)[number];

export interface AzuriteOptions {
  /** Where data is kept between runs. Omit it to keep everything in memory. */
  readonly directory?: string | undefined;
  /** A service with no port here gets a free one. */
  readonly ports?: Readonly<Partial<Record<Service, number>>> | undefined;
}

export interface Azurite {
  readonly connectionString: string;
  /** Resolves once the process has ended, with its data saved if it has a directory. */
  close(): Promise<void>;
}

/** Every storage emulator has this account and key. They are public. */
const ACCOUNT = "devstoreaccount1";
const ACCOUNT_KEY =
  "Eby8vdM02xNOcqFlqUwJPLlmEtlCDXJ1OUzFT50uSRZ6IFsuFq2UVErCz4I6tq/K1SZFPTOtr/KBHBeksoGMGw==";

const START_TIMEOUT_MS = 110_000;
const SAVE_TIMEOUT_MS = 20_000;

/**
 * Runs inside Azurite's process. The system closes the channel to the parent however the parent
 * ends, even by SIGKILL. Azurite's own SIGTERM handler, once it has one, saves the data.
 */
const END_WITH_PARENT = `
const end = () => {
  if (!process.emit("SIGTERM")) process.exit();
  setTimeout(() => process.exit(), ${SAVE_TIMEOUT_MS}).unref();
};
if (process.connected) process.once("disconnect", end);
else end();`;

/** Starts the Azure Storage emulator on loopback. It is ready when this resolves. */
export async function startAzurite(options: AzuriteOptions = {}): Promise<Azurite> {
  const { directory, ports } = options;
  const child = spawn(
    process.execPath,
    [
      `--import=data:text/javascript,${encodeURIComponent(END_WITH_PARENT)}`,
      findAzurite(),
      ...["--silent", "--disableTelemetry", "--skipApiVersionCheck"],
      ...(directory === undefined ? ["--inMemoryPersistence"] : ["--location", resolve(directory)]),
      ...SERVICES.flatMap((s) => [`--${s}Host`, "127.0.0.1", `--${s}Port`, `${ports?.[s] ?? 0}`]),
      // Azurite drops an idle connection after 5 s, which can cut off a request that is starting.
      ...SERVICES.flatMap((s) => [`--${s}KeepAliveTimeout`, "600"]),
    ],
    {
      cwd: tmpdir(),
      // These would change the account, move the data, or attach the parent's debugger.
      env: { ...process.env, AZURITE_ACCOUNTS: undefined, AZURITE_DB: undefined, NODE_OPTIONS: "" },
      stdio: ["ignore", "pipe", "pipe", "ipc"],
      // Ctrl+C must not stop storage while the parent still has a batch to finish.
      detached: process.platform !== "win32",
    },
  );
  const ended = new Promise<void>((done) =>
    child.on("exit", () => done()).on("error", () => done()),
  );
  try {
    const endpoints = await listening(child);
    return {
      connectionString: `DefaultEndpointsProtocol=http;AccountName=${ACCOUNT};AccountKey=${ACCOUNT_KEY};${endpoints}`,
      close() {
        if (directory === undefined) child.kill("SIGKILL");
        else if (child.connected) child.disconnect();
        return ended;
      },
    };
  } catch (error) {
    child.kill("SIGKILL");
    await ended;
    throw error;
  }
}

function findAzurite(): string {
  for (const from of [join(process.cwd(), "package.json"), import.meta.url]) {
    try {
      return createRequire(from).resolve("azurite/dist/src/azurite.js");
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "MODULE_NOT_FOUND") throw error;
    }
  }
  throw new OnceflowError(
    "MISSING_DEPENDENCY",
    "running locally needs the storage emulator. Run `npm install --save-dev azurite@3.35.0`.",
  );
}

/** Gives the endpoints, as part of a connection string, once Azurite has announced them all. */
function listening(child: ChildProcess): Promise<string> {
  let timer: NodeJS.Timeout;
  return new Promise<string>((ready, fail) => {
    let output = "";
    let errors = "";
    child.stderr?.on("data", (chunk) => (errors = `${errors}${chunk}`.slice(-1000)));
    child.stdout?.on("data", (chunk) => {
      output = `${output}${chunk}`.slice(-4000);
      const found = [...output.matchAll(/(\w+) service is successfully listening at (\S+)\s/g)];
      if (found.length < SERVICES.length) return;
      ready(found.map(([, service, url]) => `${service}Endpoint=${url}/${ACCOUNT};`).join(""));
    });
    child.on("error", fail).on("close", () => {
      const advice = "Check that its ports are free and that its directory can be written.";
      fail(
        new OnceflowError("INVALID_SETTING", `Azurite did not start (${errors.trim()}). ${advice}`),
      );
    });
    timer = setTimeout(() => {
      fail(
        new OnceflowError("TIMED_OUT", `Azurite did not start in ${START_TIMEOUT_MS / 1000} s.`),
      );
    }, START_TIMEOUT_MS);
  }).finally(() => clearTimeout(timer));
}
