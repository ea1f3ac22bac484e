import type { KeyedStream, Stream } from "../../src/index.js";
import type { Event } from "../keyed-job.js";

type Events = KeyedStream<string, Event>;

/** Each key has an event a second. Those of even seconds go left, and the others right. */
const side = (events: Events, parity: number): Events =>
  events.filter(({ at }) => Math.floor(at / 1000) % 2 === parity);

export const STEPS: Record<string, (events: Events) => Stream<unknown>> = {
  "join between": (events) => side(events, 0).join("step", side(events, 1), { between: [0, "1s"] }),
  "left join with where": (events) =>
    side(events, 0).join("step", side(events, 1), {
      between: [0, "1s"],
      type: "left",
      where: (left, right) => (left.at + right.at) % 4 === 0,
    }),
  "join with lateness": (events) =>
    side(events, 0).join("step", side(events, 1), { between: [0, "1s"], lateness: "10s" }),
  "dedupe with lateness": (events) => events.dedupe("step", { within: "5s", lateness: "10s" }),
};
