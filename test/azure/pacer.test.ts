import { expect, test } from "vitest";
import { AzureHub } from "../../src/azure/event-hub.js";
import { Pacer } from "../../src/azure/pacer.js";
import { Dashboard } from "../../src/monitor/dashboard/dashboard.js";
import { ManualClock } from "../../src/testing/manual-clock.js";
import { closeLater, openServer, send } from "../local/hub/harness.js";
import { monitored, settle } from "../monitor/harness.js";

const range = (length) => Array.from({ length }, (_, n) => n);

async function pass(clock, ms, stepMs = 10) {
  await settle();
  for (let left = ms; left > 0; left -= stepMs) {
    clock.advance(stepMs);
    await settle();
  }
}

function paced() {
  const clock = new ManualClock(0);
  const pacer = new Pacer(clock);
  const sent = [];
  const ask = (question, answer = () => Promise.resolve(sent.length), asker = sent) =>
    pacer.ask(asker, String(question), () => (sent.push([question, clock.now()]), answer()));
  return { clock, pacer, sent, ask };
}

test("five calls go at once, then one every 50 ms in order, and a rest saves up five", async () => {
  const { clock, sent, ask } = paced();
  const times = [0, 0, 0, 0, 0, 50, 100, 150];
  for (const startMs of [0, 60_000]) {
    clock.advance(startMs - clock.now());
    for (const n of range(8)) void ask(n);
    await pass(clock, 200);
    expect(sent.splice(0)).toEqual(times.map((ms, n) => [n, startMs + ms]));
  }
});

test("calls share a request that waits, and never one that was sent", async () => {
  const { clock, ask } = paced();
  const answers = range(8).map(() => ask("same"));
  await pass(clock, 50);
  answers.push(ask("same"));
  await pass(clock, 50);
  expect(await Promise.all(answers)).toEqual([1, 2, 3, 4, 5, 6, 6, 6, 7]);
});

test("a hub that never answers builds no queue, and holds up no later call", async () => {
  const { clock, sent, ask } = paced();
  for (const n of range(10_000)) void ask(n % 4, () => new Promise(() => {}));
  await pass(clock, 1000);
  expect(sent).toHaveLength(5 + 4);
  await expect(ask(0, () => Promise.reject(new Error("down")))).rejects.toThrow("down");
});

test("a clock that is set back delays a call by one gap at most", async () => {
  const { clock, sent, ask } = paced();
  for (const n of range(5)) void ask(n);
  clock.advance(-3_600_000);
  void ask(5);
  await pass(clock, 50);
  expect(sent).toHaveLength(6);
});

test("a hub's client waits its turn, hears of what came meanwhile, and stops when closed", async () => {
  const server = await openServer();
  const { clock, pacer, ask } = paced();
  const { connectionString } = server;
  const open = (options?) =>
    closeLater(new AzureHub("orders", { connectionString }, { pacer, ...options }));
  const [hub, hasty] = [open(), open({ timeoutMs: 1 })];
  for (const n of range(5)) void ask(n);
  const dismissed = Promise.allSettled([hasty.describe(), hasty.describePartition("0")]);
  const answer = hub.describePartition("0");
  // This takes longer than the hasty client's timeout, which must not be running yet.
  await send(server, ["a"]);
  await hasty.close();
  expect((await dismissed).map(({ reason }) => reason.code)).toEqual(
    range(2).fill("SHUTTING_DOWN"),
  );
  await expect(hasty.describe()).rejects.toThrow("SHUTTING_DOWN");
  clock.advance(50);
  expect(await answer).toMatchObject({ lastSequenceNumber: 0 });
});

test.each([32, 200])("a paced pipeline of %i partitions can be watched", async (partitions) => {
  const world = monitored({
    partitions,
    build: (events, sink) =>
      events
        .keyBy(() => "a")
        .fold("n", 0, (n) => n + 1)
        .to(sink),
  });
  const { clock, services, plan } = world;
  await world.send([{}]);
  const hubs = plan.stages.map((stage) => services.hub(stage.hub));
  for (const hub of hubs) {
    const pacer = new Pacer(clock);
    for (const method of ["describe", "describePartition"]) {
      const call = hub[method].bind(hub);
      hub[method] = (id) => pacer.ask(hub, `${id}`, () => call(id));
    }
  }
  const finished = async (work) => {
    let isDone = false;
    void work.finally(() => (isDone = true));
    while (!isDone) await pass(clock, 50, 50);
    return work;
  };

  // The status comes last in a queue that holds every other question.
  for (const hub of hubs) {
    for (let call = 0; call < 6; call++) void hub.describe();
    for (const id of hub.partitions.toReversed()) void hub.describePartition(id);
  }
  const dashboard = new Dashboard([plan], services);
  const [status, reply] = await finished(
    Promise.all([world.status(), dashboard.respond("status"), world.app.watch(), world.app.tick()]),
  );
  for (const { partitions: shards } of [status, JSON.parse(reply.body).pipelines[0]]) {
    expect(shards.map(({ readError }) => readError)).toEqual(range(2 * partitions).fill(null));
  }
  expect(world.logs.filter(({ level }) => level === "warn" || level === "error")).toEqual([]);
});
