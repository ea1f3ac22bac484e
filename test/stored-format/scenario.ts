import { createRuntime } from "../../src/engine/runtime.js";
import * as onceflow from "../../src/index.js";
import { planOf } from "../../src/pipeline/plan.js";
import { ManualClock } from "../../src/testing/manual-clock.js";
import { MemoryHost } from "../../src/testing/memory-host.js";
import { MemoryServices } from "../../src/testing/memory-services.js";

// A fixture is this pipeline, stopped halfway. Released fixtures depend on it, so never change it.

export const START_MS = Date.parse("2026-01-01T00:00:00Z");
export const HUBS = ["readings", "fixture-shuffle-1"];
export const CONTAINERS = ["onceflow", "archive", "whole"];
export const TABLES = [
  "Running",
  "Folded",
  "Tumbling",
  "Hopping",
  "Sessions",
  "Unique",
  "Pairs",
  "Alarms",
];
const LIMITS = { rollRecords: 4, maxAppendBytes: 9000 };

export function fixturePipeline(foldVersion = 2) {
  const { aggregator, avg, blobSink, count, countDistinct, first, hopping, last, max, min } =
    onceflow;
  const { percentile, pipeline, session, stddev, sum, tableSink, topK, tumbling } = onceflow;
  const n = (reading) => reading.n;
  const build = (p) => {
    const readings = p.eventHub("readings", { eventTime: (r) => r.at, watermarkDelay: "2m" });
    readings.to(blobSink("archive", { gzip: true }));
    const keyed = readings.keyBy((reading) => reading.meter);
    keyed
      .aggregate("running", {
        count: count(),
        sum: sum(n),
        bigSum: sum((reading) => BigInt(reading.n) * 10n ** 17n),
        avg: avg((reading) => reading.n / 10),
        min: min(n),
        max: max((reading) => new Date(reading.at)),
        first: first(n),
        last: last(n),
        stddev: stddev(n),
        exactlyDistinct: countDistinct(n),
        roughlyDistinct: countDistinct(n, { exactUpTo: 3 }),
        exactMedian: percentile(n, 0.5),
        roughMedian: percentile(n, 0.5, { exactUpTo: 3 }),
        top: topK(n, 2),
        own: aggregator({
          initial: () => new Set(),
          add: (set, r) => set.add(r.n % 3),
          result: (s) => s.size,
        }),
      })
      .to(tableSink("Running"));
    const initial = { seen: new Map(), total: 0n, since: new Date(0), bytes: Uint8Array.of(1) };
    keyed
      .fold(
        "folded",
        initial,
        (v, r) => ({ ...v, seen: v.seen.set(r.n % 2, r.n), total: v.total + 1n }),
        {
          version: foldVersion,
          migrate: (stored) => ({ ...stored, since: new Date(1) }),
        },
      )
      .to(tableSink("Folded"));
    const events = { events: count() };
    keyed.aggregate("whole", events, { emit: "complete" }).to(blobSink("whole"));
    keyed.window(tumbling("10m")).aggregate("tumbling", events).to(tableSink("Tumbling"));
    keyed.window(hopping("10m", "5m")).aggregate("hopping", events).to(tableSink("Hopping"));
    keyed.window(session("3m")).aggregate("sessions", events).to(tableSink("Sessions"));
    keyed.dedupe("unique", { within: "7m" }).to(tableSink("Unique"));
    const byN = { partitionKey: () => "rows", rowKey: (row) => String(row.id) };
    keyed
      .filter((reading) => reading.n % 2 === 0)
      .join(
        "pairs",
        keyed.filter((reading) => reading.n % 2 === 1),
        { within: "4m", type: "full" },
      )
      .map(({ left, right }) => ({ id: `${left?.n}+${right?.n}` }))
      .to(tableSink("Pairs", byN));
    keyed
      .process("alarms", {
        initial: () => [],
        onEvent(reading, context) {
          if (context.state.push(reading.n) > 1) return;
          context.setTimer("event time", reading.at + 3_600_000);
          context.setClockTimer("clock", START_MS + 86_400_000);
        },
        onTimer: (timer, { key, state }) => [
          { id: `${key} ${timer.name}`, hasState: state.length > 0 },
        ],
        ttl: "1d",
      })
      .to(tableSink("Alarms", byN));
  };
  return planOf(pipeline("fixture", build, { triggerInterval: "10s" }));
}

export class Site {
  clock = new ManualClock(START_MS);
  services = new MemoryServices({ clock: this.clock, partitions: () => 2 });

  constructor() {
    for (const hub of HUBS) this.services.hub(hub);
  }

  /** Starts a process, whose host delivers everything from the first event. */
  start(plan, options = {}) {
    const runtime = createRuntime(plan, this.services, { limits: LIMITS, ...options });
    const host = new MemoryHost(this.services, 5);
    const pump = (stages = plan.stages) =>
      host.pump(stages, (id, events) => runtime.receive(id, events));
    return { runtime, pump };
  }

  /** A reading a minute, by turns from meters whose keys are text, a number and a bigint. */
  send(from, to) {
    for (let n = from; n < to; n++) {
      const meter = ['"a/b"', "7", "9007199254740993"][n % 3];
      const at = START_MS - 86_400_000 + n * 60_000;
      const body = n % 17 === 5 ? "not JSON" : `{"meter":${meter},"n":${n},"at":${at}}`;
      const event = { body: Buffer.from(body), properties: { n }, partitionKey: "key" };
      this.services.hub("readings").append(String(n % 3 === 0 ? 0 : 1), event);
    }
  }

  /** The second half, which a later release must be able to run on the stored first. */
  async finish() {
    const plan = fixturePipeline();
    const { runtime, pump } = this.start(plan);
    this.send(30, 50);
    this.clock.advance(2 * 86_400_000);
    for (const stage of plan.stages) {
      await pump([stage]);
      for (const id of await runtime.shardsOf(stage.name))
        await runtime.drain(id, { isEndOfInput: true });
    }
  }
}
