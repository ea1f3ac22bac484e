import { MonitoredRuntime } from "../../src/monitor/monitored-runtime.js";
import { readStatus } from "../../src/monitor/status.js";
import { planOf } from "../../src/pipeline/plan.js";
import { MemoryHost } from "../../src/testing/memory-host.js";
import { World } from "../engine/world.js";

/** An app as on Flex Consumption: the triggers in one process, and the tick in another. */
export class Site {
  /** The most state that any batch has left. */
  peakStateBytes = 0;

  constructor(app, { partitions = 1, batchSize = 1000 } = {}) {
    this.world = new World({ partitions });
    this.plan = planOf(app);
    const onBatch = ({ stateBytes }) => {
      this.peakStateBytes = Math.max(this.peakStateBytes, stateBytes);
    };
    this.triggers = this.world.instance(app, { onBatch });
    this.timer = this.world.instance(app, { onBatch });
    this.host = new MemoryHost(this.world.services, batchSize);
    this.invocations = 0;
    this.world.clock.advance(1000);
  }

  send(hub, partition, events) {
    for (const event of events) {
      this.world.services
        .hub(hub)
        .append(String(partition), { body: Buffer.from(JSON.stringify(event)) });
    }
  }

  pump(isReading) {
    const invoke = (shard, events) => {
      this.invocations++;
      return this.triggers.runtime.receive(shard, events);
    };
    return this.host.pump(this.plan.stages, invoke, isReading);
  }

  /** Calls `each` once a second, with the number of that second, and ticks every fifth. */
  async pass(seconds, each = () => undefined) {
    for (let second = 0; second < seconds; second++) {
      each(second);
      await this.pump();
      this.world.clock.advance(1000);
      if (this.world.clock.now() % 5000 !== 0) continue;
      await this.timer.runtime.tick();
      await this.pump();
    }
  }

  /** The calls that match since the last time, by either process. */
  takeCalls(pattern) {
    return [this.triggers, this.timer]
      .flatMap(({ calls }) => calls.splice(0))
      .filter((call) => pattern.test(call));
  }

  status() {
    return readStatus(this.plan, this.world.services);
  }

  watch() {
    return new MonitoredRuntime(this.plan, this.world.services, {}).watch();
  }
}
