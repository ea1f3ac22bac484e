import { createRuntime } from "../../src/engine/runtime.js";
import { count, pipeline, sum, tableSink, tumbling } from "../../src/index.js";
import { planOf } from "../../src/pipeline/plan.js";
import { ManualClock } from "../../src/testing/manual-clock.js";
import { MemoryHost } from "../../src/testing/memory-host.js";
import { MemoryServices } from "../../src/testing/memory-services.js";

// A fixture is this pipeline, killed as it woke from a quiet spell. Released fixtures depend on
// it, so never change it.

export const START_MS = Date.parse("2026-01-01T00:00:00Z");
export const HUBS = ["orders", "payments", "fixture-shuffle-1", "fixture-shuffle-2"];
export const CONTAINERS = ["onceflow"];
export const TABLES = ["Minutes", "Hours", "Paid"];

function fixturePipeline() {
  const build = (p) => {
    const [orders, payments] = ["orders", "payments"].map((hub) =>
      p.eventHub(hub, { eventTime: (e) => e.at, maxEarly: "1d" }),
    );
    const minutes = orders
      .keyBy((order) => order.n % 3)
      .window(tumbling("10m"))
      .aggregate("minutes", { orders: count() });
    minutes.to(tableSink("Minutes"));
    minutes
      .keyBy(() => "all")
      .window(tumbling("1h"))
      .aggregate("hours", { orders: sum((row) => row.orders) })
      .to(tableSink("Hours"));
    orders
      .keyBy((order) => order.n)
      .join(
        "paid",
        payments.keyBy((payment) => payment.n),
        { within: "1m", type: "left" },
      )
      .map(({ left, right }) => ({ id: left.n, isPaid: right !== null }))
      .to(tableSink("Paid", { partitionKey: () => "rows", rowKey: (row) => String(row.id) }));
  };
  return planOf(pipeline("fixture", build, { maxStateBytes: 32 * 1024 }));
}

export class Site {
  clock = new ManualClock(START_MS);
  services = new MemoryServices({ clock: this.clock, partitions: () => 2 });
  plan = fixturePipeline();

  constructor() {
    for (const hub of HUBS) this.services.hub(hub);
  }

  /** Starts a process, whose host delivers everything from the first event. */
  start() {
    const runtime = createRuntime(this.plan, this.services, { limits: { rollRecords: 4 } });
    const host = new MemoryHost(this.services, 20);
    const pump = () => host.pump(this.plan.stages, (id, events) => runtime.receive(id, events));
    const wait = async (ticks) => {
      for (let tick = 0; tick < ticks; tick++) {
        this.clock.advance(5000);
        await runtime.tick();
        await pump();
      }
    };
    return { runtime, pump, wait };
  }

  /** An order a minute, from ten minutes after the start. Every third is not paid. */
  send(from, to) {
    for (let n = from; n < to; n++) {
      const body = Buffer.from(JSON.stringify({ n, at: START_MS + 60_000 * (n < 6 ? n : n + 10) }));
      this.services.hub("orders").append(String(n % 2), { body });
      if (n % 3 > 0) this.services.hub("payments").append(String(n % 2), { body });
    }
  }

  /** Every sender falls idle. Then one wakes, and its chunks stay unread in the shuffle hub. */
  async begin() {
    const { runtime, pump, wait } = this.start();
    this.send(0, 6);
    await pump();
    await wait(20);
    this.send(6, 150);
    await runtime.receive(
      { stage: "orders", partition: "0" },
      this.services.hub("orders").events("0"),
    );
  }

  /** After an outage, the tick is the first to run, and only silence closes the last windows. */
  async finish() {
    this.clock.advance(30 * 60_000);
    await this.start().wait(800);
  }
}
