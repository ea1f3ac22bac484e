import { setTimeout as sleep } from "node:timers/promises";
import { check, type Figure, median, type Section } from "./measure.js";
import type { Job, Ping } from "./stack-app.js";
import { PARTITIONS, until, withApp } from "./whole-stack.js";

const SEND_EVERY_MS = 10;
const EVENTS_PER_SEND = 10;
const WARM_UP_SECONDS = 5;
const MEASURED_SECONDS = 20;

const CASES: readonly (readonly [job: Job, keys: number, name: string])[] = [
  ["totals", 100, "running totals of 100 keys"],
  ["shuffled-totals", 100, "the same across a shuffle"],
  ["copies-by-second", Infinity, "a row per event, in a table partition per second"],
  ["copies", Infinity, "a row per event, in the default table partitions"],
];

/** Sends keep to their schedule however slow the stack is, and latency counts from the schedule. */
async function latenciesOf(
  job: Job,
  keys: number,
): Promise<{ latencies: number[]; batches: number }> {
  const pending = new Map<number, { sentAtMs: number[]; stored: number }>();
  const latencies: number[] = [];
  let batches = 0;
  const onReport = ([kind, atMs, counts = ""]: string[]): void => {
    if (kind !== "stored") return;
    batches++;
    for (const row of counts.split(",")) {
      const [key, events] = row.split(":").map(Number) as [number, number];
      const ofKey = pending.get(key)!;
      while (ofKey.stored < events) latencies.push(Number(atMs) - ofKey.sentAtMs[ofKey.stored++]!);
    }
  };
  return withApp(job, onReport, async (azure) => {
    const hub = azure.hub("pings", "EventHubConnection");
    const sentTo = Array.from({ length: PARTITIONS }, () => 0);
    let sent = 0;
    const eventFor = (partition: number, sentAtMs: number): { body: Buffer } => {
      const key = (sentTo[partition]!++ * PARTITIONS + partition) % keys;
      if (!pending.has(key)) pending.set(key, { sentAtMs: [], stored: 0 });
      pending.get(key)?.sentAtMs.push(sentAtMs);
      sent++;
      const ping: Ping = { key, second: Math.floor(sentAtMs / 1000) };
      return { body: Buffer.from(JSON.stringify(ping)) };
    };
    const sendFor = async (seconds: number): Promise<void> => {
      const sends: Promise<void>[] = [];
      for (let startMs = Date.now(), step = 0; step * SEND_EVERY_MS < seconds * 1000; step++) {
        const sentAtMs = startMs + step * SEND_EVERY_MS;
        await sleep(Math.max(0, sentAtMs - Date.now()));
        const partition = step % PARTITIONS;
        const events = Array.from({ length: EVENTS_PER_SEND }, () => eventFor(partition, sentAtMs));
        sends.push(hub.send({ partition: String(partition) }, events));
      }
      await Promise.all(sends);
      await until(() => latencies.length >= sent);
    };
    await sendFor(WARM_UP_SECONDS);
    const warmUp = latencies.length;
    batches = 0;
    await sendFor(MEASURED_SECONDS);
    let inTable = 0;
    for await (const { cells } of azure.table("Pings", "AzureWebJobsStorage").query()) {
      inTable += Number(cells.events);
    }
    check(inTable === sent && latencies.length === sent, job);
    return { latencies: latencies.slice(warmUp).sort((a, b) => a - b), batches };
  });
}

export const latency: Section = async () => {
  const figures: Figure[] = [];
  for (const [job, keys, name] of CASES) {
    const { latencies, batches } = await latenciesOf(job, keys);
    const usual = Math.round(median(latencies));
    const p99 = latencies[Math.floor(latencies.length * 0.99)] ?? NaN;
    figures.push({
      measure: `Event to table row: ${name}`,
      result: `median ${usual} ms, p99 ${p99} ms, ${Math.round(batches / MEASURED_SECONDS)} batches/s`,
      target: { text: "< 150 ms, < 1000 ms", isReached: usual < 150 && p99 < 1000 },
    });
  }
  return figures;
};
