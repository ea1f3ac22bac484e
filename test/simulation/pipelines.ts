import { aggregator, count } from "../../src/operators/aggregates/index.js";
import { hopping, session, tumbling } from "../../src/operators/windows/index.js";
import { pipeline } from "../../src/pipeline/pipeline.js";
import { type Plan, planOf } from "../../src/pipeline/plan.js";
import type { KeyedStream, Stream } from "../../src/pipeline/streams.js";
import type { BatchInfo, Sink } from "../../src/ports/sink.js";
import { blobSink } from "../../src/sinks/blob/index.js";
import { eventHubSink } from "../../src/sinks/event-hub/index.js";
import { tableSink } from "../../src/sinks/table/index.js";
import { groupsOf, ownSink } from "./change-pipeline.js";
import type { Feed, Scenario } from "./scenario.js";
import {
  type Change,
  COPIES,
  DEDUPE_WITHIN_MS,
  eventTimeOf,
  type GroupRow,
  HOP_MS,
  JOIN_WITHIN_MS,
  LAG_WITHIN_MS,
  migratedReading,
  OUTER_WINDOW_MS,
  type Reading,
  RESULTS_HUB,
  rowKeyOf,
  SESSION_GAP_MS,
  TIMER_MS,
  WINDOW_MS,
} from "./workload.js";

/** What the callbacks can reach outside the pipeline. */
export interface Surroundings {
  nonce(): number;
  /** Ends the process. */
  die(): void;
  /** A request to some service. No two give the same receipt. */
  call(): Promise<string>;
  /** A later step has been given the receipt. */
  saw(receipt: string): void;
  /** A request to the service behind the user's own sink. */
  post(batch: BatchInfo, changes: readonly Change[]): Promise<void>;
}

/** Ends the name of a timer that kills. */
const DEADLY = "!";

/** Results list the events that went into them, so a checker can name one lost or doubled. */
interface Tally {
  ids: string[];
  migrations: number;
}

const emptyTally = (): Tally => ({ ids: [], migrations: 0 });

function merged(earlier: Tally, later: Tally): Tally {
  earlier.ids.push(...later.ids);
  return earlier;
}

const migrated = (tally: unknown): Tally => ({
  ids: (tally as Tally).ids,
  migrations: (tally as Tally).migrations + 1,
});

function resultsSink({ sink, feed }: Scenario): Sink<{ nonce: number }> {
  const name = "results";
  if (feed) return tableSink("Results", { name, rowKey: (row) => rowKeyOf(feed, row as GroupRow) });
  if (sink === "blob") return blobSink("output", { name });
  if (sink === "table") return tableSink("Results", { name });
  return eventHubSink(RESULTS_HUB, { name, partitionKey: (row) => row.nonce });
}

/** Gives the same rows, by way of a step that makes many of each. */
function swollen(rows: Stream<object>): Stream<object> {
  return rows
    .flatMap((row) => Array.from({ length: 12 }, (_, copy) => ({ row, copy })))
    .flatMap(({ row, copy }) => (copy === 5 ? [row] : []));
}

/**
 * Archives a hub's events, one by one, and gives them back. A `draw` comes out the same in half of
 * all attempts, and the echo of a call shows which one the call was made for.
 */
function archived(
  source: Stream<Reading>,
  hub: string,
  { fansOut, calls }: Scenario,
  { nonce, die, call, saw }: Surroundings,
): Stream<Reading> {
  const sinkOf = (name: string) =>
    blobSink("output", { name: `${name}-${hub}`, partitionBy: "none" });
  const drawn = source.map((event) => {
    if (event.kills === "source") die();
    return { event, draw: nonce() % 2, copy: 0 };
  });
  const copies = fansOut
    ? drawn.flatMap((one) => Array.from({ length: COPIES }, (_, copy) => ({ ...one, copy })))
    : drawn;
  copies
    .map(({ event: { id }, draw, copy }) => ({ id, draw, copy, nonce: nonce() }))
    .to(sinkOf("archive"));
  const singles = fansOut ? copies.filter(({ copy }) => copy === COPIES - 1) : copies;
  if (calls === "none") return singles.map(({ event }) => event);
  const called = singles.mapAsync(async (one) => ({ ...one, receipt: await call() }), {
    retries: 1,
  });
  called.map(({ event: { id }, draw, receipt }) => ({ id, draw, receipt })).to(sinkOf("echo"));
  return called.map(({ event, receipt }) => (saw(receipt), event));
}

/**
 * Version 2 of the code adds a stateless step, and migrates the state. Every row has a `nonce`,
 * so no two evaluations give the same output.
 */
export function planFor(scenario: Scenario, code: number, surroundings: Surroundings): Plan {
  const { shape, emit, isShuffled, idleTimeoutMs } = scenario;
  const { nonce, die } = surroundings;

  /** It changes the tally before it throws, which the engine must undo. */
  function addTo(tally: Tally, { id, isPoison, kills }: Reading): Tally {
    tally.ids.push(id);
    if (isPoison) throw new Error("poison");
    if (kills === "step") die();
    return tally;
  }

  const tallies = {
    tally: aggregator({ initial: emptyTally, add: addTo, merge: merged }),
    count: count(),
  };
  const versioned = {
    version: code,
    migrate: (stored: Record<string, unknown>) => ({ ...stored, tally: migrated(stored.tally) }),
  };
  const flat = (row: { key: string; tally: Tally; count: number; windowEnd?: Date }) => ({
    key: row.key,
    endMs: row.windowEnd?.getTime() ?? 0,
    ids: row.tally.ids.join(),
    count: row.count,
    migrations: row.tally.migrations,
  });

  const keepsEvents = { version: code, migrate: migratedReading };
  let turns = 0;
  const inTurn = ({ id, migrations = 0 }: Reading) => ({ ids: id, migrations, turn: turns++ });

  const windowsOf = (events: KeyedStream<string, Reading>, name: string) =>
    events.window(tumbling(WINDOW_MS)).aggregate(name, tallies, versioned).map(flat);

  function resultsOf(events: KeyedStream<string, Reading>, other: typeof events): Stream<object> {
    switch (shape) {
      case "stateless":
        return events.map(({ id }) => ({ ids: id }));
      case "totals":
        return events
          .aggregate("totals", tallies, { ...versioned, emit: emit as "update" | "complete" })
          .map(flat);
      case "windows":
      case "hopping":
        return events
          .window(shape === "windows" ? tumbling(WINDOW_MS) : hopping(WINDOW_MS, HOP_MS))
          .aggregate(shape, tallies, { ...versioned, emit })
          .map(flat);
      case "sessions":
        return events
          .window(session(SESSION_GAP_MS))
          .aggregate(shape, tallies, versioned)
          .map((row) => ({ ...flat(row), startMs: row.windowStart.getTime() }));
      case "dedupe":
        return events.dedupe(shape, { within: DEDUPE_WITHIN_MS }).map(({ id }) => ({ ids: id }));
      case "two hubs":
        return windowsOf(events, "windows-left").union(windowsOf(other, "windows-right"));
      case "chained": {
        const tally = aggregator({
          initial: emptyTally,
          add: (all, row: { ids: string }) => ({ ...all, ids: all.ids.concat(row.ids.split(",")) }),
        });
        return windowsOf(events, "inner")
          .keyBy(() => "all", { partitioned: scenario.isOneStage })
          .window(tumbling(OUTER_WINDOW_MS))
          .aggregate("outer", { tally }, versioned)
          .map((row) => flat({ ...row, count: row.tally.ids.length }));
      }
      case "join":
        return events
          .join("join", other, { within: JOIN_WITHIN_MS, type: "full" })
          .map(({ left, right }) => ({ left: left?.id ?? "", right: right?.id ?? "" }));
      case "windows into join":
        return windowsOf(events, "inner")
          .keyBy((row) => row.key)
          .join("join", other, { within: JOIN_WITHIN_MS, type: "full" })
          .map(({ left, right }) => ({ left: left?.ids ?? "", right: right?.id ?? "" }));
      case "changes":
        return groupsOf(events, scenario.feed as Feed, code, die);
      case "inOrder":
        return events.inOrder(shape, keepsEvents).map(inTurn);
      case "lag":
        return events
          .lag(shape, { within: LAG_WITHIN_MS, ...keepsEvents })
          .map(({ event, previous }) => ({ ...inTurn(event), previous: previous?.id ?? "none" }));
      case "timers":
        return events.process("timers", {
          version: code,
          migrate: migrated,
          initial: emptyTally,
          onEvent(event, context) {
            const name = event.kills === "timer" ? event.id + DEADLY : event.id;
            if (event.usesClock) context.setClockTimer(name, context.now.getTime() + TIMER_MS);
            else context.setTimer(name, event.timeMs + TIMER_MS);
            addTo(context.state, event);
          },
          onTimer({ name }, { state }) {
            if (name.endsWith(DEADLY)) die();
            return [{ fired: name, ids: state.ids.join(), migrations: state.migrations }];
          },
        });
    }
  }

  const built = pipeline(
    "sim",
    (p) => {
      const [first, second] = scenario.hubs.map((hub) => {
        const source = p.eventHub<Reading>(hub, {
          ...(scenario.feed?.isDebezium ? { format: "debezium" } : { eventTime: eventTimeOf }),
          watermarkDelay: scenario.watermarkDelayMs,
          idleTimeout: idleTimeoutMs === Infinity ? "never" : idleTimeoutMs,
          onPartitionsAdded: "continue",
        });
        const events = archived(source, hub, scenario, surroundings);
        const current = code === 1 ? events : events.map((event) => event);
        return current.keyBy((event) => event.key, { partitioned: !isShuffled });
      }) as [KeyedStream<string, Reading>, KeyedStream<string, Reading>];
      const results = resultsOf(first, second);
      const rows = (scenario.swellsResults ? swollen(results) : results).map((row) => ({
        ...row,
        nonce: nonce(),
      }));
      rows.to(resultsSink(scenario));
      if (scenario.feed) (rows as Stream<GroupRow>).to(ownSink(surroundings));
    },
    {
      log: scenario.log,
      triggerInterval: scenario.triggerIntervalMs,
      tickInterval: scenario.tickIntervalMs,
      maxBatchEvents: scenario.maxBatchEvents,
      maxBatchBytes: scenario.maxBatchBytes,
      maxStepBytes: scenario.maxStepBytes,
      maxStateBytes: scenario.maxStateBytes,
      monitor: { alerts: { hubRetention: scenario.hubRetentionMs } },
      retention: scenario.retentionMs,
      sinkTimeout: scenario.sinkTimeoutMs,
      onDataLoss: scenario.onDataLoss,
      shuffle: { maxChunkBytes: 2048 },
    },
  );
  return planOf(built);
}
