import { readFile } from "node:fs/promises";
import { join } from "node:path";
import type { EventPosition } from "@azure/event-hubs";
import type { ListenerTuning } from "../../azure/hub-listener.js";
import { readSetting, type Settings } from "../../azure/settings.js";
import { OnceflowError } from "../../errors.js";

export interface AppConfig {
  /** package.json's `main`. */
  readonly entryGlob: string;
  /** local.settings.json under the environment. */
  readonly settings: Settings;
  readonly eventHubs: ListenerTuning;
  readonly routePrefix: string;
}

export async function readAppConfig(directory: string, environment: Settings): Promise<AppConfig> {
  const [manifest, host, local] = await Promise.all(
    ["package.json", "host.json", "local.settings.json"].map((file) => readJson(directory, file)),
  );
  const entryGlob = member(manifest, "main");
  if (host === undefined || typeof entryGlob !== "string") {
    throw new OnceflowError(
      "INVALID_INPUT",
      `${directory} is not a function app. It needs a host.json, and a package.json whose "main" ` +
        "names the built files.",
    );
  }
  if (member(local, "IsEncrypted") === true) {
    throw invalid("local.settings.json is encrypted. Run `func settings decrypt`.");
  }
  const values = Object.entries(Object(member(local, "Values")) as Record<string, unknown>)
    .filter(([name]) => readSetting(environment, name) === undefined)
    .map(([name, value]) => [name, textOf(value)] as const);
  const settings = { ...environment, ...Object.fromEntries(values) };

  const option = (path: string): string | undefined =>
    readSetting(settings, `AzureFunctionsJobHost__${path.replaceAll(".", "__")}`) ??
    textOf(path.split(".").reduce(member, host));
  return {
    entryGlob,
    settings,
    eventHubs: tuningOf((key) => option(`extensions.eventHubs.${key}`)),
    routePrefix: option("extensions.http.routePrefix") ?? "api",
  };
}

/** Defaults are those of version 6.5 of the host's Event Hubs extension. */
function tuningOf(option: (key: string) => string | undefined): ListenerTuning {
  const refuse = (key: string, wanted: string): OnceflowError =>
    invalid(`extensions.eventHubs.${key}, in host.json or its override, must be ${wanted}.`);
  const count = (key: string, fallback: number, least = 1): number => {
    const value = Number(option(key) ?? fallback);
    if (Number.isSafeInteger(value) && value >= least) return value;
    throw refuse(key, `a whole number of at least ${least}`);
  };
  const spanMs = (key: string, fallback: string): number => {
    const [, days = 0, hours, minutes, seconds] =
      /^(?:(\d+)\.)?(\d\d?):(\d\d):(\d\d(?:\.\d+)?)$/.exec(option(key) ?? fallback) ?? [];
    const ms =
      (((+days * 24 + Number(hours)) * 60 + Number(minutes)) * 60 + Number(seconds)) * 1000;
    if (ms > 0) return ms;
    throw refuse(key, 'a time span above zero, such as "00:00:30"');
  };
  const startPosition = (): EventPosition => {
    const type = (option("initialOffsetOptions.type") ?? "fromStart").toLowerCase();
    if (type === "fromstart") return { offset: "-1" };
    if (type === "fromend") return { offset: "@latest" };
    if (type !== "fromenqueuedtime") {
      throw refuse("initialOffsetOptions.type", "fromStart, fromEnd or fromEnqueuedTime");
    }
    const time = option("initialOffsetOptions.enqueuedTimeUtc") ?? "";
    const enqueuedOn = new Date(/T[\d:.]+$/.test(time) ? `${time}Z` : time);
    if (/^\d{4}-/.test(time) && !Number.isNaN(enqueuedOn.getTime())) return { enqueuedOn };
    throw refuse("initialOffsetOptions.enqueuedTimeUtc", 'a time such as "2026-01-31T12:00:00Z"');
  };
  const isCheckpointing = option("enableCheckpointing")?.toLowerCase() !== "false";
  return {
    maxBatchEvents: count("maxEventBatchSize", 100),
    prefetchEvents: count("prefetchCount", 300, 0),
    batchesPerCheckpoint: isCheckpointing ? count("batchCheckpointFrequency", 1) : Infinity,
    startPosition: startPosition(),
    balanceIntervalMs: spanMs("loadBalancingUpdateInterval", "00:00:30"),
    ownershipExpiryMs: spanMs("partitionOwnershipExpirationInterval", "00:02:00"),
  };
}

/** Replaces each `%NAME%` in a binding's option, as the host does. */
export function expandSettings(text: string, settings: Settings): string {
  return text.replace(/%([^%]+)%/g, (_match, name: string) => {
    const value = readSetting(settings, name);
    if (value !== undefined) return value;
    throw invalid(`a binding refers to %${name}%, which is not set. Add that setting.`);
  });
}

async function readJson(directory: string, file: string): Promise<unknown> {
  const path = join(directory, file);
  const text = await readFile(path, "utf8").catch((error: NodeJS.ErrnoException) => {
    if (error.code !== "ENOENT" && error.code !== "ENOTDIR") throw error;
  });
  try {
    return text === undefined ? undefined : JSON.parse(text.replace(/^\uFEFF/, ""));
  } catch {
    // The parser's message quotes the text, which may hold secrets.
    throw invalid(`${path} is not valid JSON. Check its commas and quotes, and remove comments.`);
  }
}

/** The host's configuration ignores case. */
function member(parent: unknown, name: string): unknown {
  const entries = typeof parent === "object" && parent !== null ? Object.entries(parent) : [];
  return entries.find(([key]) => key.toLowerCase() === name.toLowerCase())?.[1];
}

function textOf(value: unknown): string | undefined {
  return typeof value === "string" ? value : value == null ? undefined : JSON.stringify(value);
}

function invalid(problem: string): OnceflowError {
  return new OnceflowError("INVALID_SETTING", problem);
}
