import { foreachBatch, pipeline } from "../src/index.js";
import { bodiesOf, type Event, START_MS } from "./keyed-job.js";
import { atMost, check, type Figure, type Section } from "./measure.js";
import { MemoryRun } from "./memory-run.js";

/** Each adds an event to a `process` state, and says how many that has now. */
const GROWING: Record<string, readonly [() => unknown, (state: never, event: Event) => number]> = {
  array: [() => [], (events: Event[], event) => events.push(event)],
  Map: [() => new Map(), (events: Map<string, Event>, event) => events.set(event.key, event).size],
  Set: [() => new Set(), (keys: Set<string>, event) => keys.add(event.key).size],
  dictionary: [
    () => ({ count: 0, times: {} }),
    (state: { count: number; times: Record<string, number> }, event) => {
      if (!(event.key in state.times)) state.count++;
      state.times[event.key] = event.at;
      return state.count;
    },
  ],
};

async function processorMsToGrow(kind: string, events: number, batchSize: number): Promise<number> {
  const [initial, add] = GROWING[kind]!;
  let size = 0;
  const run = new MemoryRun(
    pipeline("growing", (p) =>
      p
        .eventHub<Event>("events")
        .keyBy(() => "all", { partitioned: true })
        .process("all", {
          initial,
          onEvent: (event, { state }) => void (size = add(state as never, event)),
        })
        .to(foreachBatch(() => undefined)),
    ),
  );
  const bodies = bodiesOf(events, (index) => ({ key: `device-${index}`, at: START_MS }));
  gc?.();
  const before = process.cpuUsage();
  for (let at = 0; at < events; at += batchSize)
    await run.receive(bodies.slice(at, at + batchSize));
  const { user, system } = process.cpuUsage(before);
  check(size === events, `A growing ${kind}`);
  return (user + system) / 1000;
}

export const growingState: Section = async () => {
  const figures: Figure[] = [];
  for (const kind of Object.keys(GROWING)) {
    for (const batchSize of [1000, 100]) {
      await processorMsToGrow(kind, 30_000, batchSize);
      const smallMs = await processorMsToGrow(kind, 10_000, batchSize);
      const largeMs = await processorMsToGrow(kind, 100_000, batchSize);
      figures.push({
        measure: `100,000 events against 10,000 into one key's ${kind}, in batches of ${batchSize}`,
        result: `${(largeMs / smallMs).toFixed(1)} times, ${(largeMs / 1000).toFixed(1)} s`,
        target: atMost(largeMs / smallMs, 12),
      });
    }
  }
  return figures;
};
