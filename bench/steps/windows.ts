import { count, hopping, session, topK, tumbling } from "../../src/index.js";
import type { KeyedStream, Stream } from "../../src/index.js";
import type { Event } from "../keyed-job.js";

const ZONES = ["Europe/Copenhagen", "America/New_York", "Asia/Kolkata", "Australia/Sydney"];
const zoneOf = (key: string): string | undefined =>
  ZONES[key.charCodeAt(key.length - 1) % ZONES.length];
const counted = { events: count() };

export const STEPS: Record<string, (events: KeyedStream<string, Event>) => Stream<unknown>> = {
  "months in each key's zone": (events) =>
    events.window(tumbling("1mo", { timeZone: zoneOf })).aggregate("step", counted),
  "hopping in a zone": (events) =>
    events.window(hopping("2m", "1m", { timeZone: "Asia/Kolkata" })).aggregate("step", counted),
  "tumbling with lateness": (events) =>
    events.window(tumbling("1m")).aggregate("step", counted, { lateness: "1h" }),
  "sessions with maxDuration": (events) =>
    events.window(session("5s", { maxDuration: "1m" })).aggregate("step", counted),
  "top 3 by two sort keys": (events) =>
    events.window(tumbling("1m")).aggregate("step", {
      top: topK((event) => event, 3, {
        by: [{ greatest: (event) => event.at % 97 }, { least: (event) => event.at }],
      }),
    }),
  "tumbling changes": (events) =>
    events.window(tumbling("1m")).aggregate("step", counted, { emit: "changes", lateness: "1m" }),
  "session changes": (events) =>
    events.window(session("5s")).aggregate("step", counted, { emit: "changes", lateness: "1m" }),
};
