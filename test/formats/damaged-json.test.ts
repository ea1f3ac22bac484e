import fc from "fast-check";
import { expect, test } from "vitest";
import { foreachBatch, pipeline } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { redrive } from "../../src/engine/repair/redrive.js";
import { put, run, toolOn, World } from "../cli/operate/world.js";
import { readFile, refusal, source } from "./support.js";

test.each([
  ["{'a':1}", "line 1, column 2, a single quote"],
  ['{"a":NaN}', "column 6, a bare NaN"],
  ['{"a":-Infinity}', "column 6, a bare Infinity"],
  ['{"a":undefined}', "a bare undefined"],
  ['{"a":None}', "Python's None"],
  ['{"a":NULL}', "lower case"],
  ['{\r\n  "a": 1,\r\n}', "line 2, column 9, a trailing comma"],
  ['{"a":[1,]}', "column 8, a trailing comma"],
  ['{"a":1 "b":2}', "column 8, a comma is missing"],
  ['{"a" 1}', "a colon is missing"],
  ["{a:1}", "name in double quotes"],
  ["{“a”:1}", "a curly quote"],
  ['{\\"a\\":1}', "half decoded"],
  ['{"a":007}', "a leading zero"],
  ['{"a":1.}', "a number is not written"],
  ['{"a":}', "a value is missing"],
  ['{"a":1 // one\n}', "a comment"],
  ['{"a":"C:\\dir"}', "column 9, a backslash"],
  ['{"a":"x\ty"}', "control character"],
  ['{"a":"x', "column 6, a string is never closed"],
  ['{"a":[1}}', "does not match"],
  ['{"a":[1', "ends inside an array"],
  ["<html>", "XML or HTML"],
])("the reason for %j says where and what", (body, words) => {
  expect(() => source().read(body)).toThrow(refusal(words));
});

const LOGS = `{"records":[{"n":1},{'n':2,'text':'it's a "}"'},{"n":3}]}`;

test.each([
  [LOGS, { envelope: "records" }, "record 2 of the body is not valid JSON: at line 1, column 22"],
  ['{"n":1}\n{"n":NaN}\n{"n":3}', {}, "record 2 of the body is not valid JSON: at line 2"],
  ['{"n":1}\n{"n":\n{"n":3}', {}, "ends inside an object"],
  ['[\n  {"n":1},\n  {"n":2,},\n  {"n":3}\n]', {}, "line 3, column 9, a trailing comma"],
  ["n\n1\n2,2\n3", { format: "csv" }, "line 3 of the CSV body has 2 cells"],
])("the good records of %j are counted, or kept on request", (body, options, words) => {
  expect(() => source(options).read(body)).toThrow(refusal(words));
  expect(() => source(options).read(body)).toThrow(refusal("2 good records are set aside"));
  expect(source({ ...options, keepGoodRecords: true }).read(body)).toEqual([
    { n: 1 },
    refusal(words),
    { n: 3 },
  ]);
});

test.each([
  '{"id":1,"lines":[\n{"n":1},\n{"n":2}\n],"x":NaN}',
  '{"id":NaN,"line":\n{"n":1}\n}',
  '[{"n":1},{"n":2}{"n":3},{"n":4}]',
  '[{"n":1},,{"n":3}]',
  '[{"n":1},{"n":2},{"n":',
  '{"inner":{"records":[{"n":1},NaN]}}',
])("%j is refused whole, since its records' bounds are in doubt", (body) => {
  const { read } = source({ envelope: "records", keepGoodRecords: true });
  expect(() => read(body)).toThrow(refusal("the body is not valid JSON"));
});

test("a trailing comma costs no record", () => {
  expect(source({ keepGoodRecords: true }).read('[{"n":1},]')).toEqual([
    { n: 1 },
    refusal("column 9, a comma has no record after it"),
  ]);
});

test("one wrong character never makes a record of a part, or moves one from its place", () => {
  const records = [0, 1, 2, 3].map((id) => ({ id, parts: [{ part: "a,b" }, { part: "}" }] }));
  const layouts = [
    JSON.stringify({ records }),
    JSON.stringify(records, null, 1),
    records.map((record) => JSON.stringify(record)).join("\n"),
  ];
  const { read } = source({ envelope: "records", keepGoodRecords: true });
  let saved = 0;
  const changes = [fc.constantFrom(...layouts), fc.nat(1000), fc.constantFrom("", ...`"'{}[],:x`)];
  const property = fc.property(...changes, (text, place, character) => {
    const at = place % text.length;
    let found;
    try {
      found = read(text.slice(0, at) + character + text.slice(at + 1));
    } catch (error) {
      return void expect(error.code).toBe("UNDECODABLE");
    }
    if (!found.some((record) => record instanceof Error)) return;
    saved++;
    found.forEach((record, id) => record instanceof Error || expect(record).toEqual(records[id]));
  });
  fc.assert(property, { seed: 5, numRuns: 3000 });
  expect(saved).toBeGreaterThan(500);
});

test("a bad record is a dead letter with its own uid and the body", async () => {
  const options = { envelope: "records", keepGoodRecords: true };
  const kit = testPipeline(
    pipeline("logs", (p) => p.eventHub("in", options).to(foreachBatch(() => {}))),
  );
  await kit.deliver([LOGS]);
  expect(kit.rows()).toEqual([{ n: 1 }, { n: 3 }]);
  expect(kit.deadLetters()).toMatchObject([
    { code: "UNDECODABLE", uid: "in/0/0.1", body: Buffer.from(LOGS) },
  ]);
});

test("redrives bring each record of a body that was refused whole exactly once", async () => {
  const rows = [];
  const app = (options) =>
    pipeline("logs", (p) =>
      p
        .eventHub("in", options)
        .to(foreachBatch((all) => void rows.push(...all.map(({ value }) => value.n)))),
    );
  const world = new World({ partitions: 1 });
  put(world, ['{"n":1}\n{"n":NaN}\n{"n":3}']);
  await run(world, app({}));
  await redrive(toolOn(world, app({ keepGoodRecords: true })), {}, expect.fail);
  expect(rows).toEqual([1, 3]);
  const decode = (body) =>
    String(Buffer.from(body))
      .replace("NaN", "2")
      .split("\n")
      .map((line) => JSON.parse(line));
  await redrive(toolOn(world, app({ decode })), {}, expect.fail);
  expect(rows).toEqual([1, 3, 2]);
});

test.each([
  ["a.jsonl", "not json at all\n"],
  ["a.ndjson.gz", "not json, at all\nnor, this"],
  ["a.json", "not json, at all"],
  ["standard input", "not json at all"],
])("the lines of %s are not taken for a CSV header", async (name, text) => {
  expect((await readFile(text, { name })).bodies).toEqual(text.trim().split("\n"));
});
