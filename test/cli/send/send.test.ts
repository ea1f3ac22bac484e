import { once } from "node:events";
import { connect } from "node:net";
import { afterAll, beforeAll, expect, test } from "vitest";
import { foreachBatch, pipeline } from "onceflow";
import { createAzureServices } from "../../../src/azure/services.js";
import { createRuntime } from "../../../src/engine/runtime.js";
import { startLocalStack } from "../../../src/local/stack.js";
import { planOf } from "../../../src/pipeline/plan.js";
import { eventually, folderWith } from "../../support/apps.js";
import { onceflow } from "../../support/cli.js";

let stack, services;
beforeAll(async () => {
  stack = await startLocalStack([], { partitions: 4 });
  services = createAzureServices({ settings: stack.settings });
});
afterAll(() => services.close().then(() => stack.close()));

const PARTITIONS = ["0", "1", "2", "3"];

function scenario(name) {
  stack.provide([{ name, consumerGroups: ["onceflow"] }]);
  const hub = services.hub(name, "EventHubConnection");
  const taken = [];
  const collect = foreachBatch((rows, { partition }) => {
    taken.push(...rows.map(({ value }) => `${partition} ${value}`));
  });
  const reader = pipeline(name, (p) => p.eventHub(name, { format: "text" }).to(collect));
  const runtime = createRuntime(planOf(reader), services);
  return {
    send: (args, files = {}, env = stack.settings) =>
      onceflow(["send", name, ...args], { cwd: folderWith(files), env }),
    upload: (blob, text) =>
      services.blobs(name, "AzureWebJobsStorage").create(blob, Buffer.from(text)),
    async stored() {
      const infos = await Promise.all(PARTITIONS.map((id) => hub.describePartition(id)));
      return infos.reduce((sum, info) => sum + info.lastSequenceNumber + 1, 0);
    },
    /** What a pipeline has taken from the hub, as "<partition> <body>". */
    async taken() {
      await Promise.all(PARTITIONS.map((partition) => runtime.drain({ stage: name, partition })));
      return taken.toSorted();
    },
  };
}

const bodiesOf = (taken) => taken.map((entry) => entry.slice(2)).sort();

test("files and standard input go by their key, with settings from local.settings.json", async () => {
  const { send, taken } = scenario("files");
  const files = {
    "a.csv": "id,n\n7,1\ndevice-1,2\n",
    "local.settings.json": { Values: stack.settings },
  };
  const run = send(["a.csv", "-", "--partition-key", "id"], files, { EventHubConnection: "" });
  run.child.stdin.end('{"id":"7","n":3}\n{"n":4}\n');
  expect(await run.exited).toBe(0);
  expect(run.stderr).toMatch(/Sent 4 events to "files".*\n1 event had no field "id"/);
  expect(await taken()).toEqual([
    ...['0 {"id":"device-1","n":2}', '0 {"n":4}'],
    ...['3 {"id":"7","n":3}', '3 {"id":7,"n":1}'],
  ]);
});

test("a mistyped key sends nothing, and a record that is too large costs only itself", async () => {
  const { send, stored, taken } = scenario("faults");
  const files = { a: `{"id":1}\n{"id":"${"x".repeat(1_100_000)}"}\n{"id":3}\n` };
  const mistyped = send(["a", "--partition-key", "di"], files);
  expect([await mistyped.exited, await stored()]).toEqual([1, 0]);
  expect(mistyped.stderr).toMatch(/no record has a field "di".*fields: id/);
  const large = send(["a"], files);
  expect(await large.exited).toBe(1);
  expect(large.stderr).toMatch(/^a, line 2 was not sent: .*does not fit/);
  expect(await taken()).toEqual(['0 {"id":1}', '2 {"id":3}']);
});

test("--rate holds events back, and an interrupted send says how far it came", async () => {
  const { send, stored } = scenario("slow");
  const run = send(["a", "--rate", "0.001"], { a: "n\n1\n2\n3\n" });
  await eventually(async () => expect(await stored()).toBe(1));
  run.child.kill("SIGINT");
  expect([await run.exited, await stored()]).toEqual([1, 1]);
  expect(run.stderr).toMatch(/Sent 1 event .*\nInterrupted/);
});

test("a socket's lines are events, and a bad client is dropped alone", async () => {
  const { send, taken } = scenario("socket");
  const run = send(["--listen", "0"]);
  await eventually(() => expect(run.stderr).toMatch(/Listening on 127.0.0.1:\d+\./));
  const port = Number(/:(\d+)\./.exec(run.stderr)[1]);
  const open = () =>
    connect(port, "127.0.0.1")
      .on("error", () => {})
      .resume();
  const closed = (socket) => new Promise((resolve) => socket.on("close", resolve));

  const patient = open();
  patient.write("a\r\n\nb");
  await closed(open().end("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nline\n"));
  await closed(open().end("x".repeat(2_000_000)));
  await once(patient.end("c\nlast"), "close");
  expect(bodiesOf(await taken())).toEqual(["a", "bc", "last"]);

  run.child.kill("SIGTERM");
  expect(await run.exited).toBe(0);
  expect(run.stderr).toMatch(/speaks HTTP.*over the limit of 1 MiB.*Sent 3 events/s);
});

test("blobs reach a pipeline exactly once, even if the sender is killed in the middle of one", async () => {
  const { send, upload, stored, taken } = scenario("blobs");
  const args = ["--blobs", "blobs/in/"];
  await upload("in/b.csv", "n\n1\n2\n3\n");
  await upload("other.csv", "n\n99\n");
  const killed = send([...args, "--rate", "0.001"]);
  await eventually(async () => expect(await stored()).toBe(1));
  killed.child.kill("SIGKILL");
  await killed.exited;

  // This one sorts first, but the blob that was cut short must be finished before it.
  await upload("in/a.json", '[{"n":4},{"n":5}]');
  expect([await send(args).exited, await stored()]).toEqual([0, 6]);

  const watching = send([...args, "--watch", "100ms"]);
  await eventually(() => expect(watching.stderr).toContain("holds 2 blobs, 0 of them new"));
  await upload("in/0.jsonl", '{"n":6}\n');
  await eventually(async () => expect(await stored()).toBe(7));
  watching.child.kill("SIGINT");
  expect(await watching.exited).toBe(0);
  expect(bodiesOf(await taken())).toEqual([1, 2, 3, 4, 5, 6].map((n) => `{"n":${n}}`));
});

test("a blob that is cut short sends nothing", async () => {
  const { send, upload, stored } = scenario("short");
  await upload("a.json", `[${'{"n":1},'.repeat(20_000)}`);
  const run = send(["--blobs", "short"]);
  expect([await run.exited, await stored()]).toEqual([1, 0]);
  expect(run.stderr).toMatch(/short\/a.json, line 1: the JSON array .* never closed/);
});

test.each([
  [["missing", "a"], 1, /HUB_NOT_FOUND/],
  [["hub", "a", "--connection", "Unset"], 1, /the setting Unset is in neither/],
  [["hub", "a", "--listen", "0"], 2, /only one of them/],
  [["hub", "--watch"], 2, /--watch needs --blobs/],
  [["hub", "--rate", "0"], 2, /events a second/],
])("send %j is refused", async (args, status, message) => {
  const run = onceflow(["send", ...args], {
    cwd: folderWith({ a: "n\n1\n" }),
    env: stack.settings,
  });
  expect(await run.exited).toBe(status);
  expect(run.stderr).toMatch(message);
});
