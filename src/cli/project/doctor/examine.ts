import { Connections, readSetting } from "../../../azure/settings.js";
import { DEFAULT_WORKER_BATCH_EVENTS, workerReading } from "../../../azure/worker-reading.js";
import type { Plan, Stage } from "../../../pipeline/plan.js";
import type { HubInfo } from "../../../ports/hub.js";
import { DEFAULT_STORAGE_CONNECTION } from "../../../ports/services.js";
import type { Resource } from "../../../ports/sink.js";
import { mapConcurrently } from "../../../async/concurrency.js";
import { chooseConnections, DEV_SOURCE, readSources } from "../../connections.js";
import { sizeParameter } from "../infra/sizes.js";
import { type App, loadApp, loadPlans } from "../load-app.js";
import { DEFAULT_EVENT_BYTES } from "../memory.js";
import { monitorSettingsOf, type Need, needsOf } from "../needs.js";
import { about, type Finding } from "./finding.js";
import { checkHost } from "./host.js";
import { checkHub } from "./hubs.js";
import { checkLog } from "./log.js";
import { checkFunctionMemory, checkWorkerMemory } from "./memory.js";
import { checkStorage } from "./storage.js";

const CHECKS_AT_ONCE = 8;

export interface DoctorOptions {
  readonly directory: string;
  /** If there are any, they are checked in place of the app. */
  readonly files: readonly string[];
  /** Whether to check the running `onceflow dev`, even if settings point elsewhere. */
  readonly wantsDev: boolean;
  /** For each request. */
  readonly timeoutMs: number;
  /** In place of the size that the app's templates give. */
  readonly instanceMib: number | undefined;
  /** The mean size of the sources' events. */
  readonly eventBytes: number | undefined;
}

type DescribeHub = (stage: Stage) => HubInfo | undefined;

/** Checks an app and all that it connects to, changing nothing. */
export async function examine(options: DoctorOptions): Promise<Finding[]> {
  const report = about("app", "app");
  const loaded = await load(options).catch((error: unknown) =>
    report.refusal(error, "Mend that, and run this again to check the rest."),
  );
  if ("level" in loaded) return [loaded];
  const { app, plans, settings, source, isDev } = loaded;
  const names = plans.map(({ name }) => name).join(", ");
  const limits = { timeoutMs: options.timeoutMs, hasHost: app !== undefined };
  const services = await checkServices(plans, new Connections(settings), limits);
  // The dev stack's hubs say nothing of how wide the deployed ones are.
  const describe = isDev ? () => undefined : services.describe;
  return [
    report.ok(`loads ${names}${source ? `, with settings from ${source}` : ""}`),
    ...(app ? checkHost(app) : []),
    ...monitorSettingsOf(plans)
      .filter((name) => readSetting(settings, name) === undefined)
      .map((name) =>
        about("setting", `setting ${name}`).warning(
          "is not set, so alerts or metrics do not reach it",
          "Set it, or remove it from the pipeline's `monitor` option.",
        ),
      ),
    ...services.findings,
    ...checkMemory(app, plans, describe, options),
  ];
}

function checkMemory(
  app: App | undefined,
  plans: readonly Plan[],
  describe: DescribeHub,
  { directory, instanceMib, eventBytes = DEFAULT_EVENT_BYTES }: DoctorOptions,
): Finding[] {
  const planned = sizeParameter(directory, "partitionCount");
  const counts = new Map<Stage, number>();
  for (const stage of plans.flatMap(({ stages }) => stages)) {
    const count = stage.width ?? describe(stage)?.partitions.length ?? planned;
    if (count === undefined) {
      const problem = `is not checked, since the partitions of hub "${stage.hub}" are unknown`;
      return [about("memory", "memory").warning(problem, "Run this against the deployed hubs.")];
    }
    counts.set(stage, count);
  }
  const workload = {
    partitionsOf: (stage: Stage) => counts.get(stage) as number,
    eventBytes,
    reading: app?.config.eventHubs ?? workerReading(DEFAULT_WORKER_BATCH_EVENTS),
  };
  if (!app) return checkWorkerMemory(plans, workload, instanceMib);
  const sizeMib = instanceMib ?? sizeParameter(directory, "instanceMemoryMB");
  return checkFunctionMemory(plans, workload, sizeMib);
}

/** Settings are found as the other commands find them, so all of them look at the same place. */
async function load({ directory, files, wantsDev }: DoctorOptions) {
  const sources = await readSources(directory, process.env);
  const app = files.length > 0 ? undefined : await loadApp(directory);
  const plans = app?.plans ?? (await loadPlans(files));
  // With no dev stack to fall back on, a missing setting is one finding among the others.
  const { settings, source } =
    wantsDev || sources.dev
      ? chooseConnections(plans[0] as Plan, sources, wantsDev)
      : { settings: { ...sources.environment, ...sources.local }, source: undefined };
  return { app, plans, settings, source, isDev: source === DEV_SOURCE };
}

export async function checkServices(
  plans: readonly Plan[],
  connections: Connections,
  { timeoutMs, hasHost }: { readonly timeoutMs: number; readonly hasHost: boolean },
): Promise<{ findings: Finding[]; describe: DescribeHub }> {
  const needs = needsOf(plans);
  // The host keeps its own checkpoints there, even if every log is elsewhere.
  const hostStorage = { kind: "container", connection: DEFAULT_STORAGE_CONNECTION } as const;
  const settings = new Map<string, Finding>();
  for (const need of hasHost ? [hostStorage, ...needs] : needs) {
    const finding = checkSetting(need, connections);
    if (settings.get(need.connection)?.level !== "error") settings.set(need.connection, finding);
  }

  const hubs = new Map<string, HubInfo | undefined>();
  const usable = needs.filter((need) => checkSetting(need, connections).level === "ok");
  const checked = await mapConcurrently(usable, CHECKS_AT_ONCE, async (need) => {
    const { kind, name, connection } = need;
    if (kind !== "hub") {
      const storage = connections.storage(connection, kind === "table" ? "table" : "blob");
      return [await checkStorage(need, storage, timeoutMs)];
    }
    const { findings, info } = await checkHub(need, connections.hub(connection), plans, timeoutMs);
    hubs.set(connections.hubAddress(connection, name), info);
    return findings;
  });

  const working = usable.filter((_, index) => checked[index]?.[0]?.level === "ok");
  const describe: DescribeHub = (stage) =>
    hubs.get(connections.hubAddress(stage.connection, stage.hub));
  const logs = await mapConcurrently(
    plans.filter((plan) => working.some((need) => holdsLogOf(plan, need))),
    CHECKS_AT_ONCE,
    (plan) =>
      checkLog(plan, connections.storage(plan.settings.connection, "blob"), describe, timeoutMs),
  );
  return { findings: [...settings.values(), ...checked.flat(), ...logs], describe };
}

function checkSetting(
  { kind, connection }: Pick<Resource, "kind" | "connection">,
  connections: Connections,
): Finding {
  const report = about("setting", `setting ${connection}`);
  try {
    const found =
      kind === "hub"
        ? connections.hub(connection)
        : connections.storage(connection, kind === "table" ? "table" : "blob");
    return report.ok("connectionString" in found ? "is a connection string" : "uses an identity");
  } catch (error) {
    return report.refusal(error, "Correct it in local.settings.json or the environment.");
  }
}

function holdsLogOf({ settings }: Plan, { kind, name, connection }: Need): boolean {
  const isSameAccount = connection.toLowerCase() === settings.connection.toLowerCase();
  return kind === "container" && name === settings.container && isSameAccount;
}
