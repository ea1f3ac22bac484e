import { count, type KeyedStream, sliding, type Stream } from "../../src/index.js";
import type { Event } from "../keyed-job.js";

/** A key has an event each second, so a window of a minute holds 60. */
export const STEPS: Record<string, (events: KeyedStream<string, Event>) => Stream<unknown>> = {
  inOrder: (events) => events.inOrder("step"),
  lag: (events) => events.lag("step", { within: "1m" }),
  trailing: (events) => events.trailing("step", { n: count() }, { within: "1m" }),
  sliding: (events) => events.window(sliding("1m")).aggregate("step", { n: count() }),
};
