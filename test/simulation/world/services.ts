import type { Hub, OutgoingEvent } from "../../../src/ports/hub.js";
import type { Services } from "../../../src/ports/services.js";
import type { StoredRow, TableStore, TableWrite } from "../../../src/ports/table-store.js";
import { chunkOutput, eventOutput, type Output, rowOutput } from "../checkers/sink-checker.js";
import { chunkIn } from "../checkers/stored-format.js";
import { RESULTS_HUB } from "../workload.js";
import { blobPort } from "./blob-port.js";
import type { Process } from "./process.js";

/** The ports of one process. Every call is a request that the scheduler delivers, or does not. */
export function servicesOf(process: Process): Services {
  const { world } = process;
  const log = blobPort(process, "log");
  const output = blobPort(process, "output");
  const table = tablePort(process);
  const hubs: Record<string, Hub> = {};
  const say = (message: string, fields?: object): void => {
    if (world.trace) world.note(process.name, `logs: ${message} ${JSON.stringify(fields)}`);
  };
  const alert = (message: string, fields?: object): void => {
    if (message.startsWith("A held shard reads on")) world.count("held shard let go");
    say(message, fields);
  };
  return {
    clock: process.clock,
    random: { token: () => world.token() },
    logger: { debug: () => undefined, info: say, warn: say, error: alert },
    blobs: (container) => (container === "output" ? output : log),
    table: () => table,
    hub: (name) => (hubs[name] ??= hubPort(process, name.replace(/^sim-/, ""))),
    setting: () => undefined,
  };
}

function outputOf({ row: { partitionKey, rowKey, cells } }: TableWrite): Output {
  const { onceflow_owner: owner, onceflow_generation, onceflow_batch, ...row } = cells;
  const version = [Number(onceflow_generation), Number(onceflow_batch)] as const;
  return rowOutput(`${partitionKey} ${rowKey}`, row, owner === undefined ? undefined : version);
}

/** Tells the checkers of one transaction. */
interface Watcher {
  sent(this: void): void;
  landed(how: "stored" | "refused"): void;
}

function tablePort(process: Process): TableStore {
  const { world } = process;
  const { table, checkers } = world;
  const read = <T>(what: string, land: () => Promise<T>): Promise<T> =>
    process.send({ service: "table", target: "read", describe: () => what, land });

  const rowWatcher = (outputs: readonly Output[]): Watcher => ({
    sent: () => checkers.sent(outputs, process.name),
    landed: (how) => outputs.forEach((output) => checkers.sinks[how](output)),
  });

  function changeWatcher(writes: readonly TableWrite[]): Watcher {
    const tell = (what: "sent" | "stored" | "refused"): void => {
      for (const write of writes) {
        checkers.sinks.changedRows[what](outputOf(write).place, write.row.cells);
      }
    };
    return { sent: () => tell("sent"), landed: tell };
  }

  return {
    get: (partitionKey, rowKey) => read(`get row ${rowKey}`, () => table.get(partitionKey, rowKey)),
    async *query(range) {
      yield* await read("query rows", async () => {
        const rows: StoredRow[] = [];
        for await (const row of table.query(range)) rows.push(row);
        return rows;
      });
    },
    transact(writes) {
      const outputs = writes.map(outputOf);
      const watcher = world.scenario.feed ? changeWatcher(writes) : rowWatcher(outputs);
      world.check(watcher.sent);
      return process.send({
        service: "table",
        target: "sink",
        isWrite: true,
        describe: (outcome) =>
          `write ${outputs.map(({ place, version = "", content }) => `${place} ${version} ${content}`).join(" ")} ${outcome?.kind ?? ""}`,
        async land() {
          const outcome = await table.transact(writes);
          watcher.landed(outcome.kind === "written" ? "stored" : "refused");
          return outcome;
        },
      });
    },
  };
}

function hubPort(process: Process, stage: string): Hub {
  const { world } = process;
  const { answers, sinks, stamps, log } = world.checkers;
  const hub = world.hub(stage);
  const ask = <T>(what: string, land: () => Promise<T>, show: (result: T) => unknown) =>
    process.send<T>({
      service: "hub",
      target: what === "fetch" ? "hub" : "read",
      describe: (result) => `${what} ${stage}${result ? show(result) : ""}`,
      land,
    });

  async function sendRows(partition: string, events: OutgoingEvent[]): Promise<void> {
    const outputs = events.map((event) => eventOutput(partition, event));
    world.check(() => world.checkers.sent(outputs, process.name));
    await process.send({
      service: "hub",
      target: "sink",
      isWrite: true,
      describe: () => `send ${outputs.map(({ content }) => content).join(" ")} to ${stage}`,
      async land() {
        for (const output of outputs) sinks.stored(output);
        for (const event of events) stamps.stored(partition, event);
      },
    });
  }

  async function sendChunks(partition: string, events: OutgoingEvent[]): Promise<void> {
    const bodies = events.map(({ body }) => body);
    const outputs = bodies.map((body) => chunkOutput(stage, partition, body));
    world.check(() => world.checkers.sent(outputs, process.name));
    await process.send({
      service: "hub",
      target: "hub",
      isWrite: true,
      describe: () => `send ${bodies.length} to ${stage}/${partition}`,
      async land() {
        for (const output of outputs) sinks.stored(output);
        for (const body of bodies) {
          if (chunkIn(body).from.generation < log.generation) {
            world.count("chunk of an old generation sent");
          }
          world.enqueue(stage, partition, body);
        }
      },
    });
  }

  return {
    describe: () =>
      ask(
        "describe",
        () => hub.describe(),
        ({ partitions }) => `: ${partitions}`,
      ),
    async describePartition(partition) {
      const asked = { askedAtMs: world.scheduler.nowMs, clockMs: process.clock.now() };
      const info = await ask(
        "describe",
        () => hub.describePartition(partition),
        (found) => `/${partition}: ${found.firstSequenceNumber} to ${found.lastSequenceNumber}`,
      );
      const { lastSequenceNumber } = info;
      answers.heard(process.name, {
        source: `${stage}/${partition}`,
        ...asked,
        lastSequenceNumber,
      });
      return info;
    },
    read(range) {
      world.count("gap fetched");
      // The port promises only one event or more.
      const maxEvents = Math.min(range.maxEvents, world.random.pick([2, 1000, 1000]));
      return ask(
        "fetch",
        () => hub.read({ ...range, maxEvents }),
        (events) => `/${range.partition}: ${events.map((event) => event.sequenceNumber)}`,
      );
    },
    // A send is as many requests as the hub's size limit needs, so any prefix can land alone.
    async send(target, events) {
      const { partition } = target as { partition: string };
      const sendSome = stage === RESULTS_HUB ? sendRows : sendChunks;
      for (const rest = [...events]; rest.length > 0;) {
        await sendSome(partition, rest.splice(0, world.random.between(1, 2)));
      }
    },
  };
}
