import { consoleSink, pipeline } from "onceflow";
import { crashPoints, testPipeline } from "onceflow/testing";
import { afterEach, expect, test, vi } from "vitest";
import { atEveryVisit } from "./crash-harness.js";

afterEach(() => vi.restoreAllMocks());

function captureOutput() {
  const output = { text: "", failure: undefined };
  vi.spyOn(process.stdout, "write").mockImplementation((text, done) => {
    if (!output.failure) output.text += text;
    done(output.failure);
    return true;
  });
  return output;
}

const printing = (transform) =>
  pipeline("print", (p) => void p.eventHub("events").map(transform).to(consoleSink()));

test("each row is one line of JSON", async () => {
  const output = captureOutput();
  const rows = [{ at: new Date(0), id: 2n ** 63n, tags: new Set(["a\nb"]) }, "text", null];
  await testPipeline(printing(({ n }) => rows[n])).deliver([{ n: 0 }, { n: 1 }, { n: 2 }]);
  expect(output.text).toBe(
    '{"at":"1970-01-01T00:00:00.000Z","id":9223372036854775808,"tags":["a\\nb"]}\n"text"\nnull\n',
  );
});

test("a row with a cycle is a dead letter, and the others print", async () => {
  const output = captureOutput();
  const cyclic = {};
  cyclic.self = cyclic;
  const run = testPipeline(printing(({ n }) => (n === 0 ? cyclic : n)));
  await run.deliver([{ n: 0 }, { n: 1 }]);
  expect(output.text).toBe("1\n");
  expect(run.deadLetters()).toMatchObject([{ code: "ROW_REFUSED", sequenceNumber: 0 }]);
});

test("output that fails is an outage, and is printed later", async () => {
  const output = captureOutput();
  const run = testPipeline(printing(({ n }) => n));
  output.failure = new Error("no space left");
  await expect(run.deliver([{ n: 1 }])).rejects.toThrow(/SINK_FAILED.*no space left/);
  output.failure = undefined;
  await run.deliver([{ n: 2 }]);
  expect(output.text).toBe("1\n2\n");
});

test("several can do without names", async () => {
  const output = captureOutput();
  const app = pipeline(
    "print",
    (p) => void p.eventHub("events").to(consoleSink()).to(consoleSink()),
  );
  await testPipeline(app).deliver([{ n: 1 }]);
  expect(output.text).toBe('{"n":1}\n{"n":1}\n');
});

test.each(crashPoints)("a crash %s may repeat a line, but loses none", (point) => {
  const app = pipeline("print", (p) => {
    p.eventHub("events")
      .keyBy(({ n }) => n % 2)
      .process("pass", { onEvent: ({ n }) => [n] })
      .to(consoleSink());
  });
  return atEveryVisit(async (skip) => {
    const output = captureOutput();
    const run = testPipeline(app, { partitions: 2, batchSize: 1, snapshotEvery: 2 });
    run.crashOnce(point, { skip });
    await run.deliver([1, 2, 3, 4].map((n) => ({ n })));
    const { crashes } = run;
    await run.restartAndRedeliver();
    expect(new Set(output.text.trim().split("\n"))).toEqual(new Set("1234"));
    return crashes > 0;
  });
});
