import { randomBytes } from "node:crypto";
import { blobSink, eventHubSink, foreachBatch, PermanentError } from "onceflow";
import { pipeline, tableSink } from "onceflow";
import { describe, expect, test } from "vitest";
import { SeededRandom } from "../simulation/world/random.js";
import { all, START_MS, World } from "./world.js";

const MINUTE = 60_000;
const upTo = (length) => Array.from({ length }, (_, index) => index);
const nextTurn = () => new Promise((resolve) => setImmediate(resolve));
const never = () => new Promise(() => {});

/** One event becomes `rows` rows. */
const fanOut = (rows, sink, options = {}, row = (id) => ({ id })) =>
  pipeline(
    "app",
    (p) =>
      p
        .eventHub("in")
        .flatMap(() => upTo(rows).map(row))
        .to(sink),
    { sinkTimeout: "10s", ...options },
  );

/** Runs `before` ahead of each call of these methods, in every process, and counts the calls. */
function disturb(port, methods, before) {
  const calls = Object.fromEntries(methods.map((method) => [method, 0]));
  for (const method of methods) {
    const real = port[method].bind(port);
    const arrive = (args) => (calls[method]++, before(method, ...args));
    port[method] =
      method === "query"
        ? async function* (...args) {
            await arrive(args);
            yield* real(...args);
          }
        : async (...args) => (await arrive(args), real(...args));
  }
  return calls;
}

/** Requests take turns, and each takes `ms`. One that is cancelled while it waits takes no time. */
function slowly(world, ms) {
  let last = Promise.resolve();
  return (_method, ...args) => {
    const signal = args.map((arg) => arg?.signal ?? arg).find((arg) => arg instanceof AbortSignal);
    if (signal?.aborted) world.startedLate = true;
    return (last = last.then(nextTurn).then(() => signal?.aborted || world.clock.advance(ms)));
  };
}

function flaky(seed = 1) {
  const random = new SeededRandom(seed);
  return async () => {
    await nextTurn();
    if (random.chance(0.3)) throw new Error("the service is busy");
  };
}

function everyThirdFails() {
  let requests = 0;
  return () => ++requests % 3 === 0 && Promise.reject(new Error("the service is busy"));
}

/** Gives the number of attempts. */
async function deliver(world, app, { replacesProcess = false } = {}) {
  world.send(1);
  let instance = world.instance(app);
  for (let attempts = 1; attempts <= 200; attempts++) {
    try {
      await instance.receive(0, 0);
      return attempts;
    } catch (error) {
      expect(error.code).toBe("SINK_FAILED");
    }
    if (replacesProcess) instance = world.instance(app);
  }
  throw new Error("the delivery never finished");
}

/** Ends the disturbance, and reads the table. */
async function idsIn(table) {
  for (const method of ["transact", "query", "get"]) delete table[method];
  return (await all(table.query())).map(({ cells }) => cells.id);
}

const sorted = (numbers) => numbers.toSorted((a, b) => a - b);

describe.each([
  ["keyed rows", { rowKey: (row) => row.id }],
  ["events", {}],
])("a table of %s", (_kind, options) => {
  // The limit cannot grow, so only keeping the parts can finish these.
  const app = (rows) => fanOut(rows, tableSink("Rows", options), { sinkTimeout: "15m" });

  test.each([false, true])(
    "that is slow finishes; process replaced: %s",
    async (replacesProcess) => {
      const world = new World();
      const table = world.services.table("Rows");
      const calls = disturb(table, ["transact", "query"], slowly(world, MINUTE));
      const written = [];
      const transact = table.transact;
      table.transact = async (writes, signal) => {
        const outcome = await transact(writes, signal);
        if (outcome.kind === "written") written.push(...writes.map(({ row }) => row.cells.id));
        return outcome;
      };

      expect(await deliver(world, app(3000), { replacesProcess })).toBe(3);
      expect(sorted(written)).toEqual(upTo(3000));
      expect(calls.query).toBe(replacesProcess ? 6 : 0);
      expect(world.startedLate).toBeUndefined();
    },
  );

  test("that fails 30% of requests takes about 1 / 0.7 times as many", async () => {
    const world = new World();
    const table = world.services.table("Rows");
    const calls = disturb(table, ["transact"], flaky());
    const sink = tableSink("Rows", { ...options, partitionKey: (row) => row.id });

    expect(await deliver(world, fanOut(500, sink))).toBeLessThan(12);
    expect(calls.transact).toBeLessThan(780);
    expect(sorted(await idsIn(table))).toEqual(upTo(500));
  });

  test("that is down is not sent every transaction", async () => {
    const world = new World();
    const instance = world.instance(app(3000));
    instance.fail(/^table/);
    world.send(1);
    await expect(instance.receive(0, 0)).rejects.toThrow("the service is down");
    expect(instance.calls.filter((call) => call.startsWith("table")).length).toBeLessThan(16);
  });
});

describe("refused rows", () => {
  const sink = () => tableSink("Rows", { rowKey: (row) => String(row.id).padStart(4, "0") });
  const refusedIds = async (world) =>
    sorted((await world.deadLetters()).map(({ value }) => value.id));
  const everyTenth = (rows) => upTo(rows / 10).map((n) => n * 10);

  async function occupy(table, ids) {
    for (const id of ids) {
      const row = { partitionKey: "all", rowKey: String(id).padStart(4, "0"), cells: {} };
      await table.transact([{ kind: "create", row }]);
    }
  }

  test.each([false, true])("outlast a time-out; process replaced: %s", async (replacesProcess) => {
    const world = new World();
    const table = world.services.table("Rows");
    await occupy(table, [5, 1505, 2995]);
    disturb(table, ["transact", "query"], slowly(world, 1000));

    expect(await deliver(world, fanOut(3000, sink()), { replacesProcess })).toBeGreaterThan(1);
    expect(await refusedIds(world)).toEqual([5, 1505, 2995]);
    expect(await idsIn(table)).toHaveLength(3000);
  });

  test("are picked out of a transaction, and buried, though 30% of requests fail", async () => {
    const world = new World();
    const table = world.services.table("Rows");
    const transact = table.transact.bind(table);
    table.transact = async (writes) => {
      const index = writes.findIndex(({ row }) => row.cells.id % 10 === 0);
      return index < 0 ? transact(writes) : { kind: "refused", index, reason: "InvalidInput" };
    };
    const calls = disturb(table, ["transact"], flaky());
    const fail = flaky(2);
    let burials = 0;
    disturb(world.store, ["create"], (_, name) => /dead-letters/.test(name) && (burials++, fail()));

    await deliver(world, fanOut(300, sink()));
    expect(await refusedIds(world)).toEqual(everyTenth(300));
    expect(await idsIn(table)).toHaveLength(270);
    // With no faults, there are 63 and 30.
    expect(calls.transact).toBeLessThan(115);
    expect(burials).toBeLessThan(60);
  });

  test("of an at-most-once sink are buried by the retry, which does not call it", async () => {
    const world = new World();
    let calls = 0;
    const refuse = () => (calls++, Promise.reject(new PermanentError("no")));
    const instance = world.instance(fanOut(2, foreachBatch(refuse, { delivery: "at-most-once" })));
    instance.fail(/^blob.create app\/dead-letters/, 1);
    world.send(1);
    await expect(instance.receive(0, 0)).rejects.toThrow("the service is down");
    await instance.receive(0, 0);
    expect([calls, await refusedIds(world)]).toEqual([1, [0, 1]]);
  });
});

test("single reads after a conflict are kept, though 30% of them fail", async () => {
  const world = new World();
  const table = world.services.table("Rows");
  const transact = table.transact.bind(table);
  let conflicts = 0;
  // From the third conflict on, the rows are read one by one.
  table.transact = async (writes) => (++conflicts <= 3 ? { kind: "conflict" } : transact(writes));
  const calls = disturb(table, ["get"], flaky());

  await deliver(world, fanOut(100, tableSink("Rows", { rowKey: (row) => row.id })));
  expect(calls.get).toBeGreaterThan(100);
  expect(calls.get).toBeLessThan(175);
  expect(sorted(await idsIn(table))).toEqual(upTo(100));
});

describe("a batch of many blobs", () => {
  function hourly(world) {
    for (const hour of upTo(60)) {
      const body = Buffer.from(JSON.stringify({ at: START_MS - hour * 60 * MINUTE }));
      world.hub.append("0", { body });
    }
    const events = (p) => p.eventHub("in", { eventTime: (e) => new Date(e.at) });
    const sink = blobSink("files", { partitionBy: "hour" });
    return pipeline("app", (p) => events(p).to(sink));
  }

  test("uploads each until it succeeds, and no more", async () => {
    const world = new World();
    const files = world.services.blobs("files");
    const calls = disturb(files, ["create"], flaky());
    const instance = world.instance(hourly(world));
    await expect(instance.receive(0, 59)).rejects.toThrow("busy");
    while ((await all(files.list(""))).length < 60) await instance.receive(0, 59).catch(() => {});
    expect(calls.create).toBeLessThan(105);
  });

  test("is finished by another process, which uploads only what is missing", async () => {
    const world = new World();
    const app = hourly(world);
    const files = world.services.blobs("files");
    disturb(files, ["create"], flaky());
    await expect(world.instance(app).receive(0, 59)).rejects.toThrow("busy");
    delete files.create;
    const missing = 60 - (await all(files.list(""))).length;
    const calls = disturb(files, ["create"], () => {});
    await world.instance(app).receive(0, 59);
    expect([calls.create, (await all(files.list(""))).length]).toEqual([missing, 60]);
  });
});

describe.each([
  ["is slow", (world) => slowly(world, 6 * MINUTE)],
  ["fails every third request", everyThirdFails],
])("a hub that %s", (_how, fault) => {
  const options = { sinkTimeout: "15m" };
  const bytes = randomBytes(6_000_000);
  const row = (id) => ({ id, noise: bytes.toString("base64", id * 100_000, (id + 1) * 100_000) });

  test("gets a sink's events in order, and none that it has acknowledged again", async () => {
    const world = new World();
    const hub = world.services.hub("out");
    disturb(hub, ["send"], fault(world));
    expect(await deliver(world, fanOut(40, eventHubSink("out"), options, row))).toBeGreaterThan(1);
    expect(hub.events("0").map(({ body }) => JSON.parse(body).id)).toEqual(upTo(40));
    expect(world.startedLate).toBeUndefined();
  });

  test("gets a shuffle's chunks in the same way", async () => {
    const world = new World();
    const hub = world.services.hub("app-shuffle-1");
    disturb(hub, ["send"], fault(world));
    const steps = (p) =>
      p
        .eventHub("in")
        .flatMap(() => upTo(40).map(row))
        .keyBy((e) => e.id)
        .fold("sizes", 0, (size, e) => size + e.noise.length)
        .to(tableSink("Sizes"));
    expect(await deliver(world, pipeline("app", steps, options))).toBeGreaterThan(1);
    const logged = (await world.records()).flatMap(({ batch }) => batch?.chunks ?? []);
    const digest = (body) => Buffer.from(body).toString("hex", 0, 200);
    expect(hub.events("0").map(({ body }) => digest(body))).toEqual(
      logged.flatMap(({ bodies }) => bodies.map(digest)),
    );
    expect(world.startedLate).toBeUndefined();
  });
});

describe("a write that cannot be divided", () => {
  /** Takes `seconds`, or until its signal. `lasted` has the seconds that each call took. */
  function slowSink(world, seconds) {
    const lasted = [];
    const sink = foreachBatch(async (_rows, { signal }) => {
      let spent = 0;
      for (; spent < seconds && !signal.aborted; spent++) world.clock.advance(1000);
      lasted.push(spent);
    });
    return { sink, lasted };
  }

  test("gets twice as long after each time-out, and returning at the signal is no success", async () => {
    const world = new World();
    const { sink, lasted } = slowSink(world, 70);
    await deliver(world, fanOut(1, sink));
    expect(lasted).toEqual([10, 20, 40, 70]);
  });

  test("gets longer in each new process too", async () => {
    const world = new World();
    const { sink, lasted } = slowSink(world, 70);
    await deliver(world, fanOut(1, sink), { replacesProcess: true });
    expect(lasted).toEqual([10, 10, 20, 40, 70]);
  });

  test.each([
    ["5m", [300, 600, 900, 900]],
    ["20m", [1200, 1200, 1200, 1200]],
  ])("with a sinkTimeout of %s, grows no further than 15 minutes", async (sinkTimeout, limits) => {
    const world = new World();
    const { sink, lasted } = slowSink(world, Infinity);
    const instance = world.instance(fanOut(1, sink, { sinkTimeout }));
    world.send(1);
    while (lasted.length < limits.length) {
      await expect(instance.receive(0, 0)).rejects.toThrow("took over");
    }
    expect(lasted).toEqual(limits);
  });

  test("gets no more than eight times the limit for being a day old", async () => {
    const world = new World();
    const { sink, lasted } = slowSink(world, Infinity);
    world.send(1);
    await expect(world.instance(fanOut(1, sink)).receive(0, 0)).rejects.toThrow("took over 10s");
    world.clock.advance(24 * 60 * MINUTE);
    await expect(world.instance(fanOut(1, sink)).receive(0, 0)).rejects.toThrow("took over");
    expect(lasted).toEqual([10, 80]);
  });
});

describe("the batch's signal", () => {
  test("is in no copy of the batch", async () => {
    let given;
    await deliver(
      new World(),
      fanOut(
        1,
        foreachBatch((_rows, batch) => (given = batch)),
      ),
    );
    expect(given.signal.aborted).toBe(false);
    expect(JSON.parse(JSON.stringify(given))).toStrictEqual({ ...given });
    expect(structuredClone(given)).not.toHaveProperty("signal");
  });

  test("makes no dead letter of a PermanentError that it caused", async () => {
    const world = new World();
    const write = (_rows, { signal, isReplay }) => {
      if (!isReplay) world.clock.advance(10_000);
      if (signal.aborted) throw new PermanentError("the request failed");
    };
    expect(await deliver(world, fanOut(1, foreachBatch(write)))).toBe(2);
    expect(await world.deadLetters()).toEqual([]);
  });

  test("is not needed by a built-in sink that a user's sink wraps", async () => {
    const world = new World();
    const inner = tableSink("Rows");
    const open = (context, shape) => {
      const writer = inner.open(context, shape);
      return { ...writer, write: (prepared, batch) => writer.write(prepared, { ...batch }) };
    };
    await deliver(world, fanOut(3, { name: "wrapper", open }));
    expect(sorted(await idsIn(world.services.table("Rows")))).toEqual([0, 1, 2]);
  });
});

test("a sink whose close never resolves is named, and holds up no other", async () => {
  const world = new World();
  const closed = [];
  const sink = (name, close) => ({
    name,
    open: () => ({ prepare: () => 1, write: async () => {}, close }),
  });
  const app = pipeline("app", (p) =>
    p
      .eventHub("in")
      .to(sink("stuck", never))
      .to(sink("fine", async () => closed.push("fine"))),
  );
  const instance = world.instance(app);
  world.send(1);
  await instance.receive(0, 0);
  const closing = instance.runtime.close();
  await nextTurn();
  expect(closed).toEqual(["fine"]);
  world.clock.advance(5000);
  await closing;
  expect(world.logs).toMatchObject([{ message: "A sink did not close", sink: "stuck" }]);
});
