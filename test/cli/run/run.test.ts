import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { eventually } from "../../support/apps.js";
import { finished, jsonl, run, start } from "./harness.js";

const COPY = `p.eventHub("in").to(o.consoleSink())`;
const minutely = (options = "", key = "(e) => e.k") => `
  p.eventHub("in", { eventTime: (e) => e.t, ${options} }).keyBy(${key})
    .window(o.tumbling("1m")).aggregate("n", { n: o.count() }).to(o.consoleSink())`;
const at = (minute, k = "a") => ({ t: new Date(Date.UTC(2001, 0, 1, 0, minute)), k });

test("spreads keys over shuffle.partitions, whatever --partitions is", async () => {
  const events = [..."abcdefgh"].map((k) => at(0, k));
  const { status, rows } = await run(
    minutely(),
    { "a.jsonl": jsonl(events) },
    "--input a.jsonl --partitions 1",
    { options: "{ shuffle: { partitions: 3 } }" },
  );
  expect(rows.map(({ key, n }) => key + n).sort()).toEqual(events.map(({ k }) => `${k}1`));
  expect(status).toBe(0);
});

test("takes every event and closes every window, whatever the pipeline would wait for", async () => {
  const { status, rows, stderr } = await run(
    minutely(`start: "latest", idleTimeout: 1, fetchConsumerGroup: false`),
    { "a.jsonl": jsonl([at(0), at(0)]), "b.csv": "t,k\n2001-01-01 00:01,a\n" },
    "--input in=a.jsonl --input b.csv --partitions 3",
    { options: `{ triggerInterval: "1h" }` },
  );
  expect(rows).toEqual([
    { key: "a", windowStart: at(0).t.toJSON(), windowEnd: at(1).t.toJSON(), n: 2 },
    { key: "a", windowStart: at(1).t.toJSON(), windowEnd: at(2).t.toJSON(), n: 1 },
  ]);
  expect(stderr).toMatch(/^test: 3 events, 0 dead letters, .* s\n {2}console: 2 rows\n$/);
  expect(status).toBe(0);
});

test("loads no Azure SDK, writes to no service, and keeps standard output for rows", async () => {
  const { rows, stderr, status } = await run(
    `console.log("building");
     p.eventHub("in").map((e) => (process.stdout.write("mapping\\n"), { ...e, text: "x".repeat(e.size) }))
       .to(o.tableSink("Rows")).to(o.blobSink("files")).to(o.eventHubSink("next"))
       .to(o.sqlSink("rows", { name: "db" }))
       .to(o.foreachBatch((rows) => console.log("got", rows.length)))
       .map((e) => e.size).to(o.consoleSink()).filter((size) => size > 1)
       .to(o.foreachBatch(() => { throw new o.PermanentError("never"); }, { name: "picky" }))`,
    {
      "a.jsonl": jsonl([{ size: 1 }, { size: 40_000 }]),
      "guard.mjs": `import { register } from "node:module"; register("./hook.mjs", import.meta.url);`,
      "hook.mjs": `export function resolve(name, context, next) {
        if (/^(@azure|rhea$|pg$)/.test(name)) throw new Error("loaded " + name);
        return next(name, context);
      }`,
    },
    "--input a.jsonl",
    { env: { NODE_OPTIONS: "--import ./guard.mjs" } },
  );
  expect({ status, rows }).toEqual({ status: 0, rows: [1, 40_000] });
  expect(stderr).toMatch(/building\nmapping\nmapping\ngot 2\n/);
  expect(stderr).toMatch(
    /1 dead letter at "table:Rows" \(ROW_REFUSED\).*\n {2}In a.jsonl, line 2\n/,
  );
  expect(stderr).toMatch(/1 dead letter at "picky" \(ROW_REFUSED\): never\n {2}In a.jsonl, line 2/);
  for (const sink of [
    "table:Rows: 1 row",
    "blob:files: 2 rows",
    "hub:next: 2 rows",
    "db: 2 rows",
  ]) {
    expect(stderr).toContain(`${sink}, checked but not written`);
  }
  expect(stderr).toContain("picky: 0 rows\n");
});

test("a mistyped field is one message with the real fields, and a failure", async () => {
  const events = Array.from({ length: 2500 }, () => ({ ...at(0), geo: { "zip code": 1 } }));
  const files = { "a.jsonl": jsonl(events) };
  const { status, stderr } = await run(minutely("", "(e) => e.K"), files, "--input a.jsonl");
  expect(stderr.split("\n").slice(0, 3)).toEqual([
    expect.stringMatching(/^2,500 dead letters at "keyBy#1" \(BAD_KEY\): the key is undefined/),
    "  In a.jsonl, lines 1, 2, 3, 4, 5 and more",
    '  The record has these fields: t, k, geo."zip code"',
  ]);
  expect(stderr.split("\n").length).toBeLessThan(8);
  expect(status).toBe(1);
});

test("a number with a unit points to the fields that hold text", async () => {
  const body = `p.eventHub("in").keyBy(() => 1).aggregate("a", { s: o.sum((e) => e.cost) }).to(o.consoleSink())`;
  const { stderr } = await run(body, { "a.csv": "n,cost\n1,$5\n" }, "--input a.csv");
  expect(stderr).toContain("In a.csv, line 2\n  These fields of the record hold text: cost\n");
});

test("some dead letters fail only under --strict, and --dead-letters keeps them", async () => {
  const files = { "a.jsonl": '{"a":1}\n\nhello\n{"a":2}\n' };
  const [plain, strict, clash] = await Promise.all([
    run(COPY, files, "--input a.jsonl --partitions 2 --dead-letters dead.jsonl"),
    run(COPY, files, "--input a.jsonl --strict"),
    run(COPY, files, "--input a.jsonl --dead-letters ./a.jsonl"),
  ]);
  expect([plain.status, strict.status, clash.status]).toEqual([0, 1, 1]);
  expect(strict.rows).toEqual([{ a: 1 }, { a: 2 }]);
  expect(JSON.parse(readFileSync(join(plain.cwd, "dead.jsonl"), "utf8"))).toMatchObject({
    ...{ file: "a.jsonl", line: 3, code: "UNDECODABLE", body: "hello" },
  });
  expect(readFileSync(join(clash.cwd, "a.jsonl"), "utf8")).toBe(files["a.jsonl"]);
});

test("one bad record does not make its whole event a dead letter", async () => {
  const files = { "a.json": { records: [at(0), { k: "a" }] } };
  const { status, rows } = await run(minutely(`envelope: "records"`), files, "--input a.json");
  expect([status, rows.length]).toEqual([0, 1]);
});

test("late events suggest a delay that takes them all", async () => {
  const files = { "a.json": [at(0), at(30), at(5), at(31)] };
  const first = await run(minutely(), files, "--input a.json");
  expect(first.stderr).toMatch(/\(LATE\).*\n {2}In a.json, line 1 \(record 3\)/);
  expect(first.stderr).toContain('set watermarkDelay: "25m"');
  const second = await run(minutely(`watermarkDelay: "25m"`), files, "--input a.json --strict");
  expect([first.status, first.rows.length, second.status, second.rows.length]).toEqual([
    0, 3, 0, 4,
  ]);
});

test("an event in the future is a dead letter, unless --now is later", async () => {
  const files = { "a.jsonl": jsonl([at(0), { t: "2900-01-01", k: "a" }]) };
  const [present, future] = await Promise.all([
    run(minutely(), files, "--input a.jsonl"),
    run(minutely(), files, "--input a.jsonl --now 2901-01-01"),
  ]);
  expect(present.stderr).toMatch(/TOO_EARLY.*--now/s);
  expect([present.rows.length, future.rows.length]).toEqual([1, 2]);
});

test("a --now that is no time is wrong usage", async () => {
  const { status, stderr } = await run(minutely(), {}, "--input a.jsonl --now soon");
  expect(status).toBe(2);
  expect(stderr).toMatch(/--now.*Give a time/);
});

test("rows take turns, or follow a dotted key; a key that no record has is refused", async () => {
  const body = `p.eventHub("in").map((e, m) => [e.i, m.partition]).to(o.consoleSink())`;
  const events = ["7", "device-1", 7, null].map((id, i) => ({ i, d: { id } }));
  const args = "--input a.jsonl --partitions 4";
  const [turns, keyed, mistyped] = await Promise.all(
    ["", " --partition-key d.id", " --partition-key d.di"].map((flag) =>
      run(body, { "a.jsonl": jsonl(events) }, args + flag),
    ),
  );
  expect(Object.fromEntries(turns.rows)).toEqual({ 0: "0", 1: "1", 2: "2", 3: "3" });
  expect(Object.fromEntries(keyed.rows)).toEqual({ 0: "3", 1: "0", 2: "3", 3: "0" });
  expect(mistyped.stderr).toMatch(/no record has a field "d.di".*fields: i, d.id/);
  expect(mistyped.status).toBe(1);
});

test("a broken partitioned: true is an error, and a kept one is not", async () => {
  const body = minutely("", "(e) => e.k, { partitioned: true }");
  const files = { "a.jsonl": jsonl([0, 1, 2, 3, 4, 5].map((i) => ({ ...at(0), i }))) };
  const [none, wrong, right] = await Promise.all(
    ["", " --partition-key i", " --partition-key k"].map((flag) =>
      run(body, files, `--input a.jsonl --partitions 4${flag}`),
    ),
  );
  expect(none.stderr).toMatch(/step "n" relies on partitioned: true.*Add --partition-key/);
  expect(wrong.stderr).toMatch(/--partition-key i does not keep its keys together/);
  expect([none.status, wrong.status, right.status]).toEqual([1, 1, 0]);
  expect(right.rows).toMatchObject([{ n: 6 }]);
});

test("inputs are read by event time, so a join stays small; a hub with no input is empty", async () => {
  const body = `
    const [a, b, c] = ["a", "b", "c"].map((hub) => p.eventHub(hub, { eventTime: (e) => e.t }));
    a.union(c).keyBy((e) => e.k).join("j", b.keyBy((e) => e.k), { within: "1m" }).to(o.consoleSink())`;
  const every = (step) => Array.from({ length: 3000 / step }, (_, i) => at(i * step, i * step));
  const { rows, stderr, status } = await run(
    body,
    { "a.jsonl": jsonl(every(1)), "b.jsonl": jsonl(every(5)) },
    "--input a=a.jsonl --input b=b.jsonl --batch-size 20",
    { options: "{ maxStateBytes: 40000 }" },
  );
  expect(stderr).toContain('Hub "c" has no --input, so it is empty.');
  expect([status, rows.length]).toEqual([0, 600]);
});

test("an outage is tried again, and ends the run if it lasts", async () => {
  const body = (failures) => `let calls = 0;
    p.eventHub("in").to(o.foreachBatch(() => { if (++calls <= ${failures}) throw new Error("down"); }))
      .to(o.consoleSink())`;
  const [brief, lasting] = await Promise.all(
    [1, 99].map((failures) => run(body(failures), { "a.json": [1] }, "--input a.json")),
  );
  expect([brief.status, brief.rows, lasting.status]).toEqual([0, [1], 1]);
  expect(lasting.stderr).toMatch(/^onceflow: SINK_FAILED: gave up after 4 tries.*: down\.\n$/);
});

test("a halt names the line", async () => {
  const files = { "a.jsonl": '{"a":1}\n\nhello\n' };
  const halted = await run(COPY, files, "--input a.jsonl", { options: `{ onError: "halt" }` });
  expect(halted.stderr).toMatch(/^onceflow: HALTED: a.jsonl, line 3: /);
});

test("a closed pipe ends the run quietly, even with input left", async () => {
  const started = start(COPY, {}, "--input - --batch-size 1");
  started.child.stdin.write('{"first":1}\n');
  await eventually(() => expect(started.stdout).toBe('{"first":1}\n'));
  started.child.stdout.destroy();
  started.child.stdin.on("error", () => {}).write('{"more":1}\n'.repeat(1000));
  expect(await finished(started)).toMatchObject({ status: 0, stderr: "" });
});

const CSV = 'at;note\r\n1;"two\nlines"\r\n007;é\r\n';
const PARSED = [
  { at: 1, note: "two\nlines" },
  { at: "007", note: "é" },
];
const NAMED = `format: "csv", csv: { delimiter: ";", columns: ["at", "note"] }`;

test.each([
  [`format: "csv", csv: { delimiter: ";" }`, CSV, PARSED],
  [NAMED, CSV, PARSED],
  [`${NAMED}, encoding: "windows-1252"`, CSV.replace(/.*\r\n/, ""), PARSED],
  [`format: "text"`, 'a,b\n{"c":1}\n', ["a,b", '{"c":1}']],
  [`decode: (body) => body.length`, "a,é\nb\n", [4, 1]],
])("a source with %s reads the file's own text", async (options, text, expected) => {
  const body = `p.eventHub("in", { ${options} }).to(o.consoleSink())`;
  expect(await run(body, { a: text }, "--input a --strict")).toMatchObject({
    status: 0,
    rows: expected,
  });
});

const LOOKUPS = `p.eventHub("in")
  .lookup(o.tableReference("Meters"), (e) => e.meter, (e, meter) => ({ ...e, zone: meter?.zone }))
  .lookup(o.blobReference("ref", "v=1/zones.csv", { key: (z) => z.zone }), (e) => e.zone, (e, z) => z?.price ?? null)
  .to(o.consoleSink())`;
const REFERENCES = {
  "a.json": [{ meter: "7" }, { meter: "8" }],
  "meters.csv": "zone,RowKey\nnorth,7\n",
  "zones.csv": "zone,price\nnorth,1.5\n",
  "twice.csv": "zone,price\nnorth,1.5\nnorth,2\n",
};

test("--reference stands in for a table and a blob", async () => {
  const args =
    "--input a.json --reference Meters=meters.csv --reference ref/v=1/zones.csv=zones.csv";
  expect(await run(LOOKUPS, REFERENCES, args)).toMatchObject({ status: 0, rows: [1.5, null] });
});

test.each([
  ["--input a.json", 1, /Add --reference Meters=<file> --reference ref\/v=1\/zones.csv=<file>/],
  [
    "--input a.json --reference Meters=meters.csv --reference ref/v=1/zones.csv=twice.csv",
    1,
    /^onceflow: INVALID_INPUT: blob .* line 3 has the key of an earlier row/,
  ],
  ["--input other=a.json", 1, /a hub that the pipeline reads: in\./],
  ["--input in=none.json", 1, /none.json does not exist/],
  ["--input - --input -", 1, /standard input can be read only once/],
  ["--input a.json --partitions 0", 2, /whole number from 1/],
])("%s is refused", async (args, status, message) => {
  expect(await run(LOOKUPS, REFERENCES, args)).toMatchObject({
    status,
    stdout: "",
    stderr: expect.stringMatching(message),
  });
});

test("a step that changes an event which another branch gets is named, once", async () => {
  const body = `const events = p.eventHub("in");
    events.map((e) => Object.assign(e, { n: 0 })).union(events).to(o.consoleSink());`;
  const files = { "in.jsonl": jsonl([{ n: 1 }, { n: 2 }]) };
  const { status, stderr } = await run(body, files, "--input in.jsonl");
  expect(stderr.match(/step "map#1" changed the event/g)).toHaveLength(1);
  expect(status).toBe(0);
});
