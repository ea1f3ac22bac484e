import { subscribe } from "node:diagnostics_channel";
import type { ClientRequest } from "node:http";
import { EventHubConsumerClient } from "@azure/event-hubs";
import { AzureBlobStore } from "../src/azure/blob-store.js";
import { registerPipeline } from "../src/azure/index.js";
import { count, pipeline, tableSink, tumbling } from "../src/index.js";
import { storedRecordsIn } from "../src/log/record-codec.js";

/** The function app of sparse-costs.ts. It prints a line for each call that is counted there. */

export interface Visit {
  readonly key: number;
  readonly atMs: number;
}

export type SparseJob = "count" | "windows";

const BLOB_KINDS: readonly (readonly [path: RegExp, kind: string])[] = [
  [/\/azure-webjobs-eventhub\/.*\/checkpoint\//, "host checkpoints"],
  [/\/azure-webjobs-eventhub\/.*\/ownership\//, "host ownership"],
  [/\/onceflow\/visits\/status\//, "status"],
];

function report(call: "write" | "read" | "ask", kind: string): void {
  console.log(`counted\t${Date.now()}\t${call}\t${kind}`);
}

/** Runs `onCall` before each call of a method. */
function watch<T, Name extends keyof T>(
  prototype: T,
  name: Name,
  onCall: (...args: T[Name] extends (...args: infer Args) => unknown ? Args : never) => void,
): void {
  const method = prototype[name] as (...args: unknown[]) => unknown;
  prototype[name] = function (this: T, ...args: Parameters<typeof onCall>) {
    onCall(...args);
    return method.apply(this, args);
  } as T[Name];
}

// Counting requests takes in the host's own writes, which do not pass through onceflow.
subscribe("http.client.request.start", (message) => {
  const { request } = message as { request: ClientRequest };
  const { method, path } = request;
  const isForTable = request.hasHeader("dataserviceversion");
  if (isForTable || path.includes("comp=appendblock")) return;
  if (method === "GET" || method === "HEAD") return report("read", "blob");
  const name = decodeURIComponent(path);
  report("write", BLOB_KINDS.find(([pattern]) => pattern.test(name))?.[1] ?? "others");
});
// A request does not show which kind of record it appends.
watch(AzureBlobStore.prototype, "append", (name, bytes) => {
  const stage = name.includes("/shuffle-1/") ? "shuffle" : "source";
  const [record] = storedRecordsIn(bytes, name);
  report("write", `${stage} "${record?.summary.kind}" records`);
});
watch(EventHubConsumerClient.prototype, "getPartitionProperties", () => report("ask", "partition"));
watch(EventHubConsumerClient.prototype, "getEventHubProperties", () => report("ask", "hub"));
watch(EventHubConsumerClient.prototype, "getPartitionIds", () => report("ask", "hub"));

registerPipeline(
  pipeline("visits", (p) => {
    const byKey = p
      .eventHub<Visit>("visits", { eventTime: (visit) => new Date(visit.atMs) })
      .keyBy((visit) => visit.key);
    const aggregates = { events: count() };
    if (process.env.BENCH_JOB === "count") {
      byKey.aggregate("totals", aggregates).to(tableSink("Visits"));
    } else {
      byKey.window(tumbling("1m")).aggregate("minutes", aggregates).to(tableSink("Visits"));
    }
  }),
);
