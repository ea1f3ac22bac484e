import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { createBodyReader, expandBody } from "../../src/formats/body.js";
import { readKafkaHeaders } from "../../src/formats/kafka-headers.js";
import { toPlainJson } from "../../src/values/plain-json.js";

const read = (body, options = {}) =>
  createBodyReader(options, "source")(new Uint8Array(Buffer.from(body)));
const refusal = (code, words) =>
  expect.objectContaining({ code, message: expect.stringContaining(words) });
const utf16 = (text) => Buffer.from(text, "utf16le");
const nested = (depth) => `${'{"a":'.repeat(depth)}1${"}".repeat(depth)}`;

describe("JSON", () => {
  const text = '{"a":"€😀\ufffd"}';

  test.each([
    ["plain", text],
    ["with a byte-order mark", `\ufeff${text}`],
    ["with a closing NUL", `${text}\0`],
    ["gzipped", gzipSync(text)],
    ["in UTF-16", utf16(`\ufeff${text}`)],
    ["in big-endian UTF-16", utf16(`\ufeff${text}`).swap16()],
    ["in unmarked, gzipped UTF-16", gzipSync(utf16(text))],
  ])("%s", (_, body) => expect(read(body)).toEqual([JSON.parse(text)]));

  test.each([
    ['[{"n":1},{"n":"}"}]', {}],
    ['{"n":1}\r\n\r\n{"n":"}"}\n', {}],
    ['{\n"n":1\n}{"n":"}"}', {}],
    ['{"records":[{"n":1},{"n":"}"}]}', { envelope: "records" }],
    ['[{"n":1},{"n":"}"}]', { envelope: "toString" }],
    ['{"records":[{"n":1}]}\n{"records":[{"n":"}"}]}', { envelope: "records" }],
  ])("%j holds two records", (body, options) =>
    expect(read(body, options)).toEqual([{ n: 1 }, { n: "}" }]),
  );

  test("only integers beyond 2^53 become bigints", () => {
    const body =
      '[9007199254740991,9007199254740992,-9007199254740993,9007199254740993.0,1e20,0.12345678901234568,"\\"9007199254740993"]';
    expect(read(body)).toEqual([
      9007199254740991,
      9007199254740992n,
      -9007199254740993n,
      9007199254740993n,
      1e20,
      0.12345678901234568,
      '"9007199254740993',
    ]);
  });

  test("a bigint is exact wherever it is, whatever is beside it", () => {
    const property = fc.property(
      fc.json(),
      fc.string(),
      fc.bigInt({ min: 2n ** 53n }),
      (json, name, id) => {
        const body = `[${toPlainJson({ [name]: [id] })},${JSON.stringify(json)}]`;
        expect(read(body)).toEqual([{ [name]: [id] }, json]);
      },
    );
    fc.assert(property, { seed: 7, numRuns: 300 });
  });

  test.each([
    ["hello", {}, "not valid JSON"],
    [" ", {}, "empty"],
    ["", {}, "empty"],
    ['{"a":1}\n{"a":', {}, "line 2"],
    ["1e999", {}, "beyond"],
    [Buffer.from('"\xe6"', "latin1"), {}, "not valid UTF-8"],
    [utf16("\ufeff12").subarray(0, 5), {}, "not valid UTF-16LE"],
    [[0xff, 0xfe, 0, 0, 0x31, 0, 0, 0], {}, "UTF-32"],
    [gzipSync("[1,2,3]").subarray(0, 15), {}, "cut short"],
    ['{"records":1}', { envelope: "records" }, "is a number"],
  ])("undecodable body %#", (body, options, words) => {
    expect(() => read(body, options)).toThrow(refusal("UNDECODABLE", words));
  });
});

test.each([
  ['{"__proto__":{"id":9007199254740993}}', {}, { id: 9007199254740993n }],
  ["__proto__\nx", { format: "csv" }, "x"],
])("__proto__ is an ordinary field in %j", (body, options, value) => {
  const [record] = read(body, options);
  expect(Object.getPrototypeOf(record)).toBe(Object.prototype);
  expect(Object.entries(record)).toEqual([["__proto__", value]]);
});

test("text is one record, in the stated encoding", () => {
  expect(read("a\nb", { format: "text" })).toEqual(["a\nb"]);
  expect(read([0x80, 0xe6], { format: "text", encoding: "windows-1252" })).toEqual(["€æ"]);
});

test("binary is a copy, and is not expanded", () => {
  const body = gzipSync("x");
  const [record] = createBodyReader({ format: "binary" }, "source")(body);
  expect(record).toEqual(body);
  record.fill(0);
  expect(Buffer.from(expandBody(body, {})).toString()).toBe("x");
});

describe("CSV", () => {
  const oneCell = { format: "csv", csv: { columns: ["v", "end"] } };

  test.each([
    ...[
      ["12", 12],
      ["1.50", 1.5],
      [" -.5 ", -0.5],
      ['"3"', 3],
      ["1e-3", 0.001],
      ["0.0", 0],
      ["", null],
    ],
    ...[
      ["9007199254740993", 9007199254740993n],
      ["0.10000000000000001", 0.1],
      ['" a,""b""\n"', ' a,"b"\n'],
    ],
    ...[
      "007",
      "+4512345678",
      "0E8",
      "0x10",
      "3.14159265358979323846",
      "1.0e999",
      "1.0e-999",
      "true",
      '5" nail',
    ].map((text) => [text, text]),
  ])("the cell %j", (cell, v) => expect(read(`${cell},x`, oneCell)).toEqual([{ v, end: "x" }]));

  test("the first row is the header, unless columns are given", () => {
    expect(read("a; a;\r\n1;2;3\r\n\r\n", { format: "csv", csv: { delimiter: ";" } })).toEqual([
      { a: 1, a_2: 2, column3: 3 },
    ]);
    expect(read("v,end\n1,2", oneCell)).toEqual([{ v: 1, end: 2 }]);
  });

  test.each([
    ["a,b\n1,2\n3", "line 3 of the CSV body has 1 cell"],
    ['a,b\n1,"2\n3,4', "misplaced quote"],
    ["d1,5", "set csv.columns"],
    ["", "empty"],
  ])("%j is refused", (body, words) =>
    expect(() => read(body, { format: "csv" })).toThrow(refusal("UNDECODABLE", words)),
  );
});

test.each([
  ["maxBodyBytes", {}, (over) => "1".padEnd(2 ** 20 + over)],
  ["maxExpandedBytes", {}, (over) => gzipSync("1".padEnd(2 ** 24 + over))],
  ["maxDepth", {}, (over) => nested(64 + over)],
  ["maxDepth", {}, (over) => nested(64 + over).padEnd(100_000)],
  ["maxRecords", {}, (over) => `[${Array(100_000 + over).fill(1)}]`],
  ["maxRecords", { maxRecords: 3 }, (over) => "1\n".repeat(3 + over)],
  ["maxRecords", { maxRecords: 3, format: "csv" }, (over) => "a\n" + "1\n".repeat(3 + over)],
])("%s is allowed, and one more is not (%#)", (limit, options, bodyOf) => {
  expect(read(bodyOf(0), options)).not.toHaveLength(0);
  expect(() => read(bodyOf(1), options)).toThrow(refusal("TOO_LARGE", limit));
});

test.each([
  { format: "xml" },
  { encoding: "klingon" },
  { maxDepth: 201 },
  { maxBodyBytes: 0 },
  { csv: {} },
  { format: "csv", envelope: "r" },
  { format: "csv", csv: { delimiter: '"' } },
  { format: "csv", csv: { columns: ["a", "a"] } },
])("the options %j are refused at once", (options) =>
  expect(() => createBodyReader(options, "source")).toThrow(/^INVALID_PIPELINE: source: /),
);

test("any bytes give records, or a refusal that does not quote them", () => {
  const pieces = [
    ...'{}[]",:\\\n\r\t 1e-.\0',
    "SECRET",
    '"r"',
    "9007199254740993",
    "\xff\xfe",
    "\xef\xbb\xbf",
    "\x1f\x8b",
  ];
  const bodies = fc
    .array(fc.constantFrom(...pieces), { maxLength: 14, size: "max" })
    .map((all) => Buffer.from(all.join(""), "latin1"));
  const options = fc.constantFrom(
    {},
    { envelope: "r" },
    { format: "csv" },
    { format: "text", encoding: "shift_jis" },
  );
  const property = fc.property(fc.oneof(bodies, fc.uint8Array()), options, (body, chosen) => {
    try {
      read(body, chosen);
    } catch (error) {
      expect(["UNDECODABLE", "TOO_LARGE"]).toContain(error.code);
      expect(`${error.message} ${error.cause}`).not.toContain("SECRET");
    }
  });
  fc.assert(property, { seed: 8, numRuns: 8000 });
});

test("Kafka headers become text only where they hold text", () => {
  const base64 = (bytes) => Buffer.from(bytes).toString("base64");
  const others = {
    int: base64([0, 0, 0, 7]),
    bytes: base64([0xff, 0xfe]),
    plain: "not base64",
    n: 5,
  };
  expect(readKafkaHeaders({ city: base64("Århus"), ...others })).toEqual({
    city: "Århus",
    ...others,
  });
});
