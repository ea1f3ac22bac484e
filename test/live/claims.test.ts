import { expect, test } from "vitest";
import { range, sideBySide, siteOf } from "./site.js";

/** Prints a line for each call. With MS_PER_CALL at 80, a thousand events outlast two ticks. */
const PIPELINE = `
  import { setTimeout as sleep } from "node:timers/promises";
  import { blobSink, pipeline } from "onceflow";
  async function lookUp(event) {
    console.log("call " + event.id);
    await sleep(Number(process.env.MS_PER_CALL));
    return event;
  }
  export default pipeline("slow", (p) =>
    p.eventHub("in").mapAsync(lookUp, { concurrency: 8 }).to(blobSink("rows")),
  );`;

const callsBy = (worker) => worker.stdout.match(/^call /gm)?.length ?? 0;

async function expectEachOnce(site, events) {
  const ids = (await site.readRows()).map(({ id }) => id);
  expect(ids.sort((a, b) => a - b)).toEqual(range(events));
}

async function stop(workers) {
  for (const { child } of workers) child.kill("SIGTERM");
  for (const { exited } of workers) expect(await exited).toBe(0);
}

async function slowCalls(name) {
  const EVENTS = 6000;
  const site = await siteOf(PIPELINE, { partitions: 2 });
  const workers = range(4).map(() => site.worker({ MS_PER_CALL: "80" }));
  await site.until("the workers", () => workers.every((w) => w.stderr.includes("Worker started")));
  const sentAtMs = Date.now();
  for (const part of range(EVENTS / 500)) {
    const events = range(500).map((n) => ({ id: 500 * part + n }));
    await site.send("in", part % 2, events);
  }
  await site.untilRows("the rows", (rows) => rows.length >= EVENTS);
  const seconds = Math.round((Date.now() - sentAtMs) / 1000);
  await stop(workers);

  const calls = workers.reduce((sum, worker) => sum + callsBy(worker), 0);
  console.log(`${name}: ${calls} calls (${workers.map(callsBy).join(" + ")}), ${seconds} s`);
  await expectEachOnce(site, EVENTS);
  expect(calls).toBeLessThanOrEqual(EVENTS * 1.05);
}

async function frozenWorker(name) {
  const EVENTS = 200;
  const site = await siteOf(PIPELINE, { partitions: 1 });
  // It keeps its partition all through the test, so only the other's tick can take the shard over.
  const flags = ["--ownership-timeout", "10m"];
  const frozen = site.worker({ MS_PER_CALL: "500" }, flags);
  const events = range(EVENTS).map((id) => ({ id }));
  await site.send("in", 0, events);
  await site.until("the batch", () => callsBy(frozen) > 0);
  frozen.child.kill("SIGSTOP");
  const frozenAtMs = Date.now();
  const secondsSince = (atMs) => Math.round((Date.now() - atMs) / 1000);

  await site.until("status", async () => (await site.status()).partitions[0].notMovingSinceMs);
  const saidAfter = secondsSince(frozenAtMs);
  expect(await site.cli("status", "pipeline.js")).toMatchObject({
    status: 3,
    stdout: expect.stringMatching(/degraded\n.*in\/0 is not moving/),
  });
  expect(await site.readRows()).toEqual([]);

  const other = site.worker({ MS_PER_CALL: "0" }, flags);
  const startedAtMs = Date.now();
  await site.untilRows("the takeover", (rows) => rows.length >= EVENTS);
  console.log(
    `${name}: status said so after ${saidAfter} s, and a new worker took ${secondsSince(startedAtMs)} s`,
  );
  expect((await site.status()).health).toBe("healthy");

  // Woken, it finishes its batch and loses the race to commit it.
  const callsBefore = callsBy(frozen);
  frozen.child.kill("SIGCONT");
  await site.until("the woken worker", () => callsBy(frozen) > callsBefore);
  await stop([frozen, other]);
  await expectEachOnce(site, EVENTS);
}

async function takenOverByPeer(name) {
  const EVENTS = 200;
  const site = await siteOf(PIPELINE, { partitions: 1 });
  const workers = range(2).map(() => site.worker({ MS_PER_CALL: "100" }));
  await site.until("the workers", () => workers.every((w) => w.stderr.includes("Worker started")));
  const events = range(EVENTS).map((id) => ({ id }));
  await site.send("in", 0, events);
  const frozen = await site.until("the batch", () => workers.find(callsBy));
  frozen.child.kill("SIGSTOP");
  const frozenAtMs = Date.now();

  await site.untilRows("the takeover", (rows) => rows.length >= EVENTS);
  console.log(`${name}: all rows after ${Math.round((Date.now() - frozenAtMs) / 1000)} s`);
  expect(callsBy(workers.find((worker) => worker !== frozen))).toBeGreaterThan(0);
  frozen.child.kill("SIGCONT");
  await stop(workers);
  await expectEachOnce(site, EVENTS);
}

test("slow work is done once, and frozen work is taken over", () =>
  sideBySide({
    "a slow mapAsync on 4 workers": slowCalls,
    "the only worker freezes": frozenWorker,
    "one of two workers freezes": takenOverByPeer,
  }));
