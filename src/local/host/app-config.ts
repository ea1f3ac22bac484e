import { join } from "node:path";
import type { EventPosition } from "@azure/event-hubs";
import type { ListenerTuning } from "../../azure/hub-listener.js";
import { readSetting, type Settings } from "../../azure/settings.js";
import { OnceflowError } from "../../errors.js";
import { invalidSetting, member, readJson, readLocalSettings, textOf } from "../config-files.js";

/** The value at a dotted path of host.json, or that of the setting that overrides it. */
export type HostOption = (path: string) => string | undefined;

export interface AppConfig {
  /** package.json's `main`. */
  readonly entryGlob: string;
  /** The values of local.settings.json, overridden by the environment. */
  readonly settings: Settings;
  readonly option: HostOption;
  readonly eventHubs: ListenerTuning;
  readonly routePrefix: string;
}

export async function readAppConfig(directory: string, environment: Settings): Promise<AppConfig> {
  const [manifest, host, local] = await Promise.all([
    readJson(join(directory, "package.json")),
    readJson(join(directory, "host.json")),
    readLocalSettings(directory),
  ]);
  const entryGlob = member(manifest, "main");
  if (host === undefined || typeof entryGlob !== "string") {
    throw new OnceflowError(
      "INVALID_INPUT",
      `${directory} is not a function app. It needs a host.json, and a package.json whose "main" ` +
        "names the built files.",
    );
  }
  const values = Object.entries(local).filter(
    ([name]) => readSetting(environment, name) === undefined,
  );
  const settings = { ...environment, ...Object.fromEntries(values) };

  const option: HostOption = (path) =>
    readSetting(settings, `AzureFunctionsJobHost__${path.replaceAll(".", "__")}`) ??
    textOf(path.split(".").reduce(member, host));
  return {
    entryGlob,
    settings,
    option,
    eventHubs: tuningOf((key) => option(`extensions.eventHubs.${key}`)),
    routePrefix: option("extensions.http.routePrefix") ?? "api",
  };
}

/** Defaults are those of version 6.5 of the host's Event Hubs extension. */
function tuningOf(option: HostOption): ListenerTuning {
  const refuse = (key: string, wanted: string): OnceflowError =>
    invalidSetting(`extensions.eventHubs.${key}, in host.json or its override, must be ${wanted}.`);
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

export function isDisabled(functionName: string, settings: Settings): boolean {
  return /^(true|1)$/i.test(readSetting(settings, `AzureWebJobs.${functionName}.Disabled`) ?? "");
}

/** Replaces each `%NAME%` in a binding's option, as the host does. */
export function expandSettings(text: string, settings: Settings): string {
  return text.replace(/%([^%]+)%/g, (_match, name: string) => {
    const value = readSetting(settings, name);
    if (value !== undefined) return value;
    throw invalidSetting(`a binding refers to %${name}%, which is not set. Add that setting.`);
  });
}
