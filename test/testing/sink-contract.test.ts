import { foreachBatch } from "onceflow";
import { sinkContract } from "onceflow/testing";
import { describe, expect, test } from "vitest";

/** A sink that keeps a marker per shard, and is right unless it is given a flaw. */
function contractWith(flaw, emit) {
  let rows, markers, open;
  const markerOf = ({ pipeline, stage, partition }) =>
    [
      flaw !== "one marker for all pipelines" && pipeline,
      flaw !== "one marker for all stages" && stage,
      flaw !== "one marker for all partitions" && partition,
    ].join();
  const isNewer = (batch, last) => {
    if (flaw === "trusts isReplay" && !batch.isReplay) return true;
    if (flaw === "skips replays" && batch.isReplay) return false;
    if (!last || flaw === "no marker") return true;
    const byId = batch.batchId - last.batchId;
    if (flaw === "ignores generations") return byId > 0;
    if (batch.generation !== last.generation) {
      return flaw === "takes any other generation" || batch.generation > last.generation;
    }
    if (flaw === "compares ids as text") return String(batch.batchId) > String(last.batchId);
    return flaw === "drops only the last batch" ? byId !== 0 : byId > 0;
  };
  const store = (values) => {
    for (const value of values) rows.set(emit === "append" ? rows.size : value.id, value);
  };
  const openWriter = () => {
    const remembered = new Map();
    const known = flaw === "marker in memory" ? new Map() : markers;
    open++;
    return {
      prepare(given, { batchId }) {
        const values = given.map(({ value }) => ({ ...value }));
        if (flaw === "writes in prepare") store(values);
        if (flaw === "changes its rows") given[0].value.seen = true;
        if (flaw === "unstorable") return { values, done: () => undefined };
        if (flaw === "caches by batch id" && remembered.has(batchId))
          return remembered.get(batchId);
        remembered.set(batchId, { values });
        return flaw === "keeps rows in memory" ? {} : { values };
      },
      async write({ values }, batch) {
        if (flaw === "refuses rows") return [{ uid: "", reason: "too long" }];
        if (!isNewer(batch, known.get(markerOf(batch)))) return;
        if (flaw === "checks, waits, writes") await new Promise(setImmediate);
        known.set(markerOf(batch), batch);
        store(values ?? remembered.get(batch.batchId)?.values ?? []);
      },
      close: async () => void open--,
    };
  };
  const checks = sinkContract({
    emit,
    sink() {
      [rows, markers, open] = [new Map(), new Map(), 0];
      return { name: "marked", open: openWriter };
    },
    row: (id, version) => ({ id, version }),
    readBack: () => [...rows.values()],
  });
  return { checks, openWriters: () => open };
}

const flaws = [
  ["compares ids as text", "each batch arrives", /Batch 10 did not arrive/],
  ["refuses rows", "each batch arrives", /write refused a row: too long/],
  ["writes in prepare", "prepare changes", /prepare wrote rows/],
  ["changes its rows", "prepare changes", /prepare changed its rows/],
  ["caches by batch id", "prepare changes", /left a trace/],
  ["unstorable", "another process", /UNSTORABLE_VALUE.*a function/],
  ["keeps rows in memory", "another process", /did not arrive/],
  ["skips replays", "another process", /did not arrive/],
  ["no marker", "a repeated write", /The same process/, "append"],
  ["marker in memory", "a repeated write", /Another process/, "append"],
  ["no marker", "a stale write", /A paused writer/],
  ["drops only the last batch", "a stale write", /A paused writer/],
  ["trusts isReplay", "a stale write", /A paused writer/],
  ["checks, waits, writes", "concurrent", /at once/, "append"],
  ["one marker for all partitions", "shards", /same batch ids/],
  ["one marker for all stages", "shards", /same batch ids/],
  ["one marker for all pipelines", "pipelines", /same batch ids/],
  ["ignores generations", "a new generation", /Rows were lost/],
  ["takes any other generation", "a new generation", /old generation wrote/],
];

describe.each(["append", "update", "complete"])("with %s streams", (emit) => {
  const { checks, openWriters } = contractWith(undefined, emit);
  for (const { name, run } of checks) {
    test(`a sound sink passes: ${name}`, async () => {
      await run();
      expect(openWriters()).toBe(0);
    });
  }

  // Where rows have keys, writing the latest batch twice does no harm.
  const harmful = flaws.filter(([, , , only = emit]) => only === emit);
  test.each(harmful)('the flaw "%s" fails "%s"', async (flaw, start, message) => {
    const { checks, openWriters } = contractWith(flaw, emit);
    await expect(checks.find(({ name }) => name.startsWith(start)).run()).rejects.toThrow(message);
    expect(openWriters()).toBe(0);
  });
});

test("every check has a flaw that fails it", () => {
  const names = contractWith(undefined, "append").checks.map(({ name }) => name);
  expect(names.filter((name) => !flaws.some(([, start]) => name.startsWith(start)))).toEqual([]);
});

test("a uid alone is not enough: it comes round again in another pipeline or generation", async () => {
  const failedWith = async (keyOf) => {
    const rows = new Map();
    const write = (given, batch) => {
      for (const { uid, value } of given) {
        if (!rows.has(keyOf(uid, batch))) rows.set(keyOf(uid, batch), value);
      }
    };
    const failed = [];
    for (const { name, run } of sinkContract({
      sink: () => (rows.clear(), foreachBatch(write)),
      row: (id, version) => `${id} ${version}`,
      readBack: () => [...rows.values()],
    })) {
      await run().catch(() => failed.push(name));
    }
    return failed;
  };
  expect(await failedWith((uid) => uid)).toEqual([
    "pipelines do not collide",
    "a new generation's output appears, and stays",
  ]);
  expect(await failedWith((uid, b) => `${b.pipeline}/${b.generation}/${uid}`)).toEqual([]);
});

test("a mistake in setting the suite up is named", async () => {
  const options = { sink: () => foreachBatch(() => 0), row: (id) => id, readBack: () => [] };
  expect(() => sinkContract({ ...options, readBack: undefined })).toThrow(/readBack: expected a/);
  expect(() => sinkContract({ ...options, rows: [] })).toThrow(/no option "rows"/);
  const first = (more) => sinkContract({ ...options, ...more })[0].run();
  await expect(first({ readBack: () => [1] })).rejects.toThrow(/destination is empty/);
  const choosy = () => ({ ...options.sink(), check: () => "it needs keys" });
  await expect(first({ sink: choosy })).rejects.toThrow(
    /refuses an "append" stream: it needs keys/,
  );
});
