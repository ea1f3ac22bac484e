import type { Flight } from "../functions/flight.js";
import { partitionForKey } from "../src/values/partition-hash.js";
import { readFlights } from "./flights.js";
import { atMost, check, type Section } from "./measure.js";
import { PARTITIONS, until, withApp } from "./whole-stack.js";

export const appMemory: Section = async () => {
  const { bodies } = await readFlights(1_000_000);
  let processed = 0;
  let peakKibibytes = 0;
  const onReport = ([kind, events, peak]: string[]): void => {
    if (kind !== "batch") return;
    processed += Number(events);
    peakKibibytes = Number(peak);
  };
  await withApp("flights", onReport, async (azure) => {
    const partitions = Array.from({ length: PARTITIONS }, (): { body: Buffer }[] => []);
    for (const body of bodies) {
      const { origin } = JSON.parse(body.toString()) as Flight;
      partitions[partitionForKey(origin, PARTITIONS)]?.push({ body });
    }
    const hub = azure.hub("flights", "EventHubConnection");
    await Promise.all(partitions.map((events, p) => hub.send({ partition: String(p) }, events)));
    await until(() => processed >= bodies.length);
  });
  check(processed === bodies.length, "The app");
  const peak = Math.round(peakKibibytes / 1024);
  const measure = "Peak memory of the local host and app on the main job, 4 partitions";
  return [{ measure, result: `${peak} MiB`, target: atMost(peak, 512, " MiB") }];
};
