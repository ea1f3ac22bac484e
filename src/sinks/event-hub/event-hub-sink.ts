import type { Hub } from "../../ports/hub.js";
import { type Clock, DEFAULT_HUB_CONNECTION } from "../../ports/services.js";
import type { BuiltInSink, Sink, SinkWriter } from "../../ports/sink.js";
import { checkName, checkOptionNames, checkSyncFunction } from "../../options/checks.js";
import { finishParts, Resumable } from "../../async/parts.js";
import type { Key } from "../../values/key.js";
import { checkLoggedFormat } from "../logged-format.js";
import { FORMAT, type PreparedEvent, type PreparedEvents, prepareEvents } from "./prepared.js";
import { OrderedSend } from "./send-in-order.js";

const PARTITIONS_AT_ONCE = 16;
/** How long it takes to notice that the hub has gained partitions. */
const RECHECK_MS = 60_000;

type PropertyValue = string | number | bigint | boolean | Date | Uint8Array | null | undefined;

export interface EventHubSinkOptions<T> {
  /** Unique in the pipeline. The default is `hub:<hub>`. */
  readonly name?: string;
  /** The setting that names the hub's namespace. The default is `EventHubConnection`. */
  readonly connection?: string;
  /** Picks the partition as the hub would. By default all of a shard's rows go to one partition. */
  readonly partitionKey?: (row: T) => Key;
  /** Application properties for the row's event. */
  readonly properties?: (row: T) => Readonly<Record<string, PropertyValue>> | undefined;
}

/**
 * Sends each row to an event hub, as JSON or, if it is bytes, as it is. A row may be sent twice,
 * but a onceflow pipeline that reads the hub takes it exactly once.
 */
export function eventHubSink<T>(hub: string, options: EventHubSinkOptions<T> = {}): Sink<T> {
  const where = `eventHubSink("${checkName(hub, "hub", "eventHubSink")}")`;
  checkOptionNames(options, ["name", "connection", "partitionKey", "properties"], where);
  const { name = `hub:${hub}`, connection = DEFAULT_HUB_CONNECTION } = options;
  const { partitionKey, properties } = options;
  checkName(name, "step", `${where}, name`);
  checkName(connection, "setting", `${where}, connection`);
  if (partitionKey !== undefined) checkSyncFunction(partitionKey, `${where}, partitionKey`);
  if (properties !== undefined) checkSyncFunction(properties, `${where}, properties`);

  const sink: BuiltInSink<T, PreparedEvents> = {
    name,
    builtIn: "event-hub",
    resources: [{ kind: "hub", name: hub, connection }],
    takesDeletes: true,
    open(services, { emit }) {
      const target = services.hub(hub, connection);
      const partitions = partitionsOf(target, services.clock);
      return {
        prepare: async (rows, batch) =>
          prepareEvents(
            rows,
            batch,
            await partitions(),
            { partitionKey, properties },
            emit === "changes",
          ),
        write: writeTo(target),
      };
    },
  };
  return sink;
}

function partitionsOf(hub: Hub, clock: Clock): () => Promise<readonly string[]> {
  let known: { readonly partitions: readonly string[]; readonly atMs: number } | undefined;
  return async () => {
    if (known === undefined || Math.abs(clock.now() - known.atMs) >= RECHECK_MS) {
      known = { partitions: (await hub.describe()).partitions, atMs: clock.now() };
    }
    return known.partitions;
  };
}

function writeTo(hub: Hub): SinkWriter<never, PreparedEvents>["write"] {
  type Send = OrderedSend<PreparedEvent>;
  const writes = new Resumable<{ all: Send[]; pending: Set<Send> }>();
  return (prepared, { signal }) => {
    const begin = () => {
      checkLoggedFormat(prepared.format, FORMAT, "an event hub sink");
      const all = prepared.sends.map(([to, events]) => new OrderedSend(hub, to, events));
      return { all, pending: new Set(all) };
    };
    return writes.run(prepared, signal, begin, async ({ all, pending }) => {
      await finishParts(pending, PARTITIONS_AT_ONCE, signal, (send) => send.finish(signal));
      return all.flatMap(({ refused }) =>
        refused.map(({ event, reason }) => ({ uid: event.uid, reason, value: event.body })),
      );
    });
  };
}
