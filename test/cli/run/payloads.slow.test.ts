import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { avroRecord, captureFile, container } from "../../formats/support.js";
import { folderWith } from "../../support/apps.js";
import { jsonl, run } from "./harness.js";

function saved(bytes) {
  const path = join(folderWith({}), "in.avro");
  writeFileSync(path, bytes);
  return path;
}

const missing = (stderr) =>
  [...stderr.matchAll(/reads the field "(.*?)"/g)].map(([, name]) => name);

test("fields that no record has are named, on both sides of a shuffle", async () => {
  const calls = Array.from({ length: 3000 }, (_, n) => ({
    id: "SECRET",
    DurationMs: 1,
    http: { Status: 200 },
    tags: {},
    ...(n === 2990 && { rare: 1 }),
  }));
  const body = `p.eventHub("in")
    .filter((e) => !e.http.status && !e.tags[e.id] && !e.colour && (e.Id ?? e.id))
    .map((e) => ({ ...structuredClone(e), n: 1 }))
    .keyBy((e) => e.id)
    .window(o.tumbling("1d"))
    .aggregate("sums", { ms: o.sum((e) => e.durationMs), rare: o.sum((e) => e.rare), n: o.count() })
    .to(o.consoleSink());`;
  const args = "--input a --now 2030-01-01T00:00:00Z --partitions 2";
  const watched = await run(body, { a: jsonl(calls) }, args);
  expect(missing(watched.stderr).sort()).toEqual(["colour", "durationMs", "http.status"]);
  expect(watched.stderr).toContain('They have "DurationMs": correct the name, or give');
  expect(watched.stderr).not.toContain("SECRET");
  const unwatched = await run(body, { a: jsonl(calls) }, `${args} --no-field-check`);
  expect(missing(unwatched.stderr)).toEqual([]);
  expect(watched.rows).toEqual(unwatched.rows);
  expect(watched.rows).toMatchObject([{ n: 3000, rare: 1 }]);
});

test("the engine's and the sinks' own reads raise no alarm", async () => {
  const body = `const events = p.eventHub("in", { eventTime: (e) => e.at });
    const keyed = events.keyBy((e) => e.id);
    events.to(o.consoleSink());
    events.to(o.tableSink("Rows"));
    events.to(o.blobSink("rows", { format: "csv" }));
    events.to(o.eventHubSink("out"));
    events.mapAsync(async (e) => e).flatMap((e) => [e, e]).to(o.foreachBatch(() => {}));
    keyed.dedupe("once", { within: "1h" }).to(o.blobSink("once"));
    keyed.join("pairs", keyed, { within: "1s" }).to(o.blobSink("pairs"));
    keyed.aggregate("all", { last: o.last((e) => e) }).to(o.tableSink("Last"));`;
  const rows = [1, 2].map((id) => ({ id, at: id, inner: { list: [{ a: 1 }] } }));
  const result = await run(body, { a: jsonl(rows) }, "--input a --strict");
  expect(result.stderr).not.toContain("reads the field");
  expect(result).toMatchObject({ status: 0, rows });
});

const ZOD = JSON.stringify(import.meta.resolve("zod"));

test("a schema keeps a CSV file's codes as text, and a field that it never gets is named", async () => {
  const body = `p.eventHub("in", { schema: z.object({ code: z.string(), visits: z.number().optional() }) })
    .map((e) => [e.code, e.visits ?? null]).to(o.consoleSink());`;
  const file = `import { z } from ${ZOD}; import * as o from "onceflow";
    export default o.pipeline("test", (p) => { ${body} });`;
  const result = await run("", { "p.ts": file, a: "code,Visits\n1.1,1\n1.10,2" }, "--input a");
  expect(result.rows).toEqual([
    ["1.1", null],
    ["1.10", null],
  ]);
  expect(result.stderr).toContain('"Visits", where the source expects "visits"');
  expect(missing(result.stderr)).toEqual(["visits"]);
});

test("money is exact from a CSV or JSON file to the output", async () => {
  const body = `p.eventHub("in", { decimals: true }).to(o.consoleSink());`;
  const line = '{"amount":98765432109876543.21,"fee":1.10}';
  const files = { a: "amount,fee\n98765432109876543.21,1.10", b: line };
  expect((await run(body, files, "--input a --input b")).stdout).toBe(`${line}\n${line}\n`);
});

test.each(["json", "avro"])("an Avro file feeds a source that reads %s", async (format) => {
  const rows = [{ id: 1 }, { id: 2 }, { id: 3 }];
  const path = saved(container(avroRecord({ id: "long" }), rows, "snappy"));
  const body = `p.eventHub("in", { format: "${format}" }).to(o.consoleSink());`;
  const result = await run(body, {}, `--input ${path} --partition-key id`);
  expect(result).toMatchObject({ status: 0, rows });
});

test("Capture's files are merged by time, and their events keep their metadata", async () => {
  const fileOf = (minutes) =>
    saved(
      captureFile(
        minutes.map((minute) => ({
          at: `3/4/2026 1:${minute}:00 PM`,
          body: Buffer.from(`æ${minute}`, "latin1"),
          properties: { kind: "a" },
          system: { device: "d" },
        })),
      ),
    );
  const inputs = [[16, 17], [10, 13, 14, 15], [], [11, 12, 18]].map(
    (one) => `--input ${fileOf(one)}`,
  );
  const body = `p.eventHub("in", { format: "text", encoding: "windows-1252" })
    .map((text, m) => [text, m.eventTime, m.properties.kind, m.systemProperties.device])
    .to(o.consoleSink());`;
  const { rows, stderr } = await run(body, {}, inputs.join(" "));
  const minutes = [10, 11, 12, 13, 14, 15, 16, 17, 18];
  expect(rows).toEqual(minutes.map((n) => [`æ${n}`, `2026-03-04T13:${n}:00.000Z`, "a", "d"]));
  expect(stderr).not.toContain("not in order");
  expect((await run(body, {}, `--input ${fileOf([12, 11])}`)).stderr).toContain("not in order");
});

test("--partition-key finds a field in a Debezium row, and its absence is told", async () => {
  const changes = ["c", "u", "d"].map((op) => ({
    op,
    [op === "d" ? "before" : "after"]: { id: 7 },
  }));
  const body = `p.eventHub("in", { format: "debezium" }).map((_, m) => m.partition).to(o.consoleSink());`;
  const files = { a: jsonl([...changes, null]) };
  const keyed = await run(body, files, "--input a --partitions 4 --partition-key id");
  expect(keyed.rows).toEqual(Array(3).fill(keyed.rows[0]));
  expect(keyed.stderr).not.toMatch(/had no field|lose their order/);
  expect((await run(body, files, "--input a --partitions 4")).stderr).toContain("lose their order");
});
