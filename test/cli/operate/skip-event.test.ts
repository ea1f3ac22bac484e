import { foreachBatch, pipeline } from "onceflow";
import { describe, expect, test } from "vitest";
import { skipNamedEvent } from "../../../src/cli/operate/skip-event.js";
import { redrive } from "../../../src/engine/repair/redrive.js";
import { verify } from "../../../src/engine/repair/verify.js";
import { pump, put, toolOn, World, writesBy } from "./world.js";

const fail = (error) => {
  throw error;
};

/** Counts each `n` beyond a shuffle. The step named by `at` throws on those in `bad`. */
function setting({ at = "source", bad = [3], partitions = 1, source, ...options } = {}) {
  const world = new World({ partitions });
  const counts = {};
  const sink = foreachBatch((rows) => rows.forEach(({ value: v }) => (counts[v.key] = v.value)));
  function codeOf(refused, seen = []) {
    function handle(step, { n }) {
      if (step !== at) return;
      seen.push(n);
      if (refused.includes(n)) throw new Error("no");
    }
    return pipeline(
      "app",
      (p) =>
        p
          .eventHub("in", source)
          .map((e) => (handle("source", e), e))
          .keyBy((e) => e.n)
          .fold("times", 0, (times, e) => (handle("shuffle", e), times + 1))
          .to(sink),
      { onError: "halt", ...options },
    );
  }
  const app = world.instance(codeOf(bad));
  const seen = [];
  const tool = toolOn(world, codeOf(bad, seen));
  async function work() {
    for (const { name } of app.plan.stages) await app.runtime.shardsOf(name);
    await pump(world, app);
    for (let stage = 0; stage < 2; stage++) await app.tickAfter(60_000);
  }
  return {
    ...{ world, app, tool, seen, counts, work },
    halts: () => expect(work()).rejects.toThrow("HALTED"),
    skip: (uid, { isDryRun = false, confirm = async () => {} } = {}) =>
      skipNamedEvent({ context: tool, confirm }, uid, isDryRun),
    redrive: () => redrive(toolOn(world, codeOf([])), {}, fail),
  };
}

const once = (...numbers) => Object.fromEntries(numbers.map((n) => [n, 1]));

describe.each([
  ["its source's hub", {}],
  ["its source's hub, with a log of offsets", { log: "offsets" }],
  ["its source's log", { triggerInterval: "1m" }],
  ["a chunk in a shuffle hub", { at: "shuffle" }],
  ["a chunk in a shuffle hub, with a log of offsets", { at: "shuffle", log: "offsets" }],
  ["a chunk in a log", { at: "shuffle", triggerInterval: "1m" }],
])("an event that waits in %s", (_, options) => {
  test("is set aside unseen, with nothing after it run, and counts once when redriven", async () => {
    const { world, tool, seen, counts, work, halts, skip, redrive } = setting(options);
    world.send(6);
    await halts();
    const shard = options.at ? "shuffle-1/0" : "in/0";
    expect((await skip("in/0/3", { isDryRun: true })).json).toEqual({
      ...{ isDryRun: true, event: "in/0/3", letters: [] },
      waiting: [{ shard, uids: ["in/0/3"] }],
    });
    expect([seen, writesBy(tool)]).toEqual([[], []]);

    const { json } = await skip("in/0/3");
    expect(json.letters).toEqual([{ id: expect.stringContaining(shard), uid: "in/0/3" }]);
    expect(seen).toEqual([0, 1, 2]);
    await work();
    expect(counts).toEqual(once(0, 1, 2, 4, 5));
    expect(await world.deadLetters()).toMatchObject([{ code: "SKIPPED", uid: "in/0/3" }]);
    await expect(skip("in/0/3")).rejects.toThrow(
      `in/0/3 is already past, and waits in no shard. It is the dead letter ${json.letters[0].id}`,
    );

    expect((await redrive()).redriven).toBe(1);
    await work();
    expect(counts).toEqual(once(0, 1, 2, 3, 4, 5));
    expect((await verify(tool)).problems).toEqual([]);
  });

  test("can be skipped though the next halts too, but not before an earlier one", async () => {
    const { world, counts, work, halts, skip } = setting({ ...options, bad: [3, 4] });
    world.send(6);
    await halts();
    await expect(skip("in/0/4")).rejects.toThrow(/HALTED.*refused in\/0\/3/);
    await skip("in/0/3");
    await halts();
    await skip("in/0/4");
    await work();
    expect(counts).toEqual(once(0, 1, 2, 5));
  });
});

test.each(["source", "shuffle"])(
  "one record is skipped at the %s, and its event's others count",
  async (at) => {
    const { world, seen, counts, work, halts, skip, redrive } = setting({ at, bad: [1] });
    put(world, [[...Array(12).keys()].map((n) => ({ n }))]);
    await halts();
    await skip("in/0/0.1");
    expect(seen).not.toContain(1);
    await work();
    expect(counts).toEqual(once(0, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11));
    await redrive();
    await work();
    expect(counts).toEqual(once(...Array(12).keys()));
  },
);

test("a whole event is skipped in every shard that its records have gone to", async () => {
  const numbers = [...Array(20).keys()];
  const { world, app, seen, counts, work, halts, skip } = setting({
    at: "shuffle",
    bad: numbers,
    partitions: 3,
  });
  put(world, [{ n: 100 }, numbers.map((n) => ({ n })), ...numbers.map((n) => ({ n: 200 + n }))]);
  await halts();
  // A chunk that is sent again must not pass for one that waits.
  const hub = world.services.hub(app.plan.stages[1].hub);
  for (const partition of hub.partitions)
    hub.append(partition, { body: hub.events(partition)[0].body });

  const { json } = await skip("in/0/1");
  expect([json.waiting.length, json.letters.length, seen]).toEqual([3, 20, [100]]);
  await expect(skip("in/0/1")).rejects.toThrow("already past");
  await work();
  expect(counts).toEqual(once(100, ...numbers.map((n) => 200 + n)));
});

test("a record can be named by its place in a chunk, as a search names it", async () => {
  const { world, counts, work, halts, skip } = setting({ at: "shuffle" });
  world.send(6);
  await halts();
  await expect(skip("shuffle-1/0/0.6")).rejects.toThrow("record shuffle-1/0/0.6 does not exist");
  await expect(skip("shuffle-1/0/0")).rejects.toThrow("no record of a chunk");
  expect((await skip("shuffle-1/0/0.3")).json.letters).toMatchObject([{ uid: "in/0/3" }]);
  await expect(skip("shuffle-1/0/0.3")).rejects.toThrow("already past");
  await work();
  expect(counts).toEqual(once(0, 1, 2, 4, 5));
});

test.each([
  ["in/0/0", "in/0/0 is already past"],
  ["in/0/1", "event in/0/1 is no longer in the hub"],
  ["in/0/4", "event in/0/4 does not exist. That partition's last is 3"],
  ["in/0/2.0", "in/0/2 has one record. If a step such as flatMap makes it, skip in/0/2."],
  ["in/0/3.2", "record in/0/3.2 does not exist in the source: in/0/3 has 2 records"],
  ["in/0/3.1.0", "skip in/0/3.1."],
  ["in/0/03", "Write in/0/3."],
  ["in/1/3", 'has no shard "in/1"'],
  ["3", '"3" names no event'],
  ["", '"" names no event'],
])("%j is refused by name, and nothing is run or written", async (uid, message) => {
  const { world, tool, seen, work, skip } = setting();
  put(world, [{ n: 0 }]);
  await work();
  put(world, [{ n: 1 }, { n: 2 }, [{ n: 3 }, { n: 4 }]]);
  world.hub.expire("0", 1);
  await expect(skip(uid)).rejects.toThrow(message);
  expect([seen, writesBy(tool)]).toEqual([[], []]);
});

test("it does not claim to have skipped an event that the app took while it asked", async () => {
  const { world, counts, work, skip } = setting({ bad: [] });
  await work();
  world.send(2);
  await expect(skip("in/0/1", { confirm: work })).rejects.toThrow("in/0/1 was not skipped on in/0");
  expect(counts).toEqual(once(0, 1));
});

test("with no fetch group, it says what else to do", async () => {
  const { world, halts, skip } = setting({ source: { fetchConsumerGroup: false } });
  world.send(6);
  await halts();
  await expect(skip("in/0/3")).rejects.toThrow(/NO_FETCH_GROUP.*onError: "dead-letter"/);
});
