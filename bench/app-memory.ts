import type { Flight } from "../functions/flight.js";
import { partitionForKey } from "../src/values/partition-hash.js";
import { readFlights } from "./flights.js";
import { atMost, check, perSecond, type Section } from "./measure.js";
import { rowsIn } from "./memory-run.js";
import { PARTITIONS, until, withApp } from "./whole-stack.js";

const EVENTS = 1_000_000;

/** It closes every window before its own, which stays open. */
const LATER_FLIGHT = { date: "2002-01-01T00:00:00Z", delay: 0, origin: "later" };

export const appMemory: Section = async () => {
  let processed = 0;
  let peakKibibytes = 0;
  let cpuMs = 0;
  const onReport = ([kind, events, peak, cpu]: string[]): void => {
    if (kind !== "batch") return;
    processed += Number(events);
    peakKibibytes = Number(peak);
    cpuMs = Number(cpu);
  };
  await withApp("flights", onReport, async (azure) => {
    // Only now, since on Linux a process starts with the peak of the one that made it.
    const { bodies, isRight } = await readFlights(EVENTS);
    const partitions = Array.from({ length: PARTITIONS }, (): { body: Buffer }[] => []);
    for (const body of bodies) {
      const { origin } = JSON.parse(body.toString()) as Flight;
      partitions[partitionForKey(origin, PARTITIONS)]?.push({ body });
    }
    for (const events of partitions)
      events.push({ body: Buffer.from(JSON.stringify(LATER_FLIGHT)) });
    const hub = azure.hub("flights", "EventHubConnection");
    await Promise.all(partitions.map((events, p) => hub.send({ partition: String(p) }, events)));
    await until(() => processed >= EVENTS + PARTITIONS);
    check(isRight(await rowsIn(azure.blobs("hourly", "AzureWebJobsStorage"))), "The app");
  });
  const peak = Math.round(peakKibibytes / 1024);
  return [
    {
      measure: "Peak memory of the local host and app on the main job, 4 partitions",
      result: `${peak} MiB`,
      target: atMost(peak, 512, " MiB"),
    },
    {
      measure: "Their speed per core, with the hub's and storage's SDKs",
      result: perSecond(EVENTS, cpuMs),
    },
  ];
};
