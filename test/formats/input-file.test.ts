import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { createBodyReader } from "../../src/formats/body.js";
import { readInputFile } from "../../src/formats/files/input-file.js";

const readBody = createBodyReader({}, "source");
const invalid = (words) =>
  expect.objectContaining({ code: "INVALID_INPUT", message: expect.stringContaining(words) });

async function* inChunks(content, size) {
  const bytes = Buffer.from(content);
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

/** A body that cannot be decoded shows as its line and reason. */
async function read(content, options = {}, chunkBytes = 1 << 20) {
  const found = { records: [], lines: [], bodies: [], notices: [] };
  const notice = (message) => found.notices.push(message);
  for await (const records of readInputFile(inChunks(content, chunkBytes), {
    name: "in",
    notice,
    ...options,
  })) {
    for (const { body, line } of records) {
      found.lines.push(line);
      found.bodies.push(Buffer.from(body).toString());
      try {
        found.records.push(...readBody(body));
      } catch (error) {
        if (error.name !== "PermanentError") throw error;
        found.records.push(`${line}: ${error.message.split(".")[0]}`);
      }
    }
  }
  return found;
}

const recordsOf = async (content, options = {}) => (await read(content, options)).records;

describe("the same records come from", () => {
  const records = [
    { city: "Århus €", id: 9007199254740993n, amount: 1234.5 },
    { city: "Oslo", id: "007", amount: null },
  ];
  const csv = "city,id,amount\nÅrhus €,9007199254740993,1234.5\nOslo,007,\n";
  const lines = [
    '{"city":"Århus €","id":9007199254740993,"amount":1234.5}',
    '{"city":"Oslo","id":"007","amount":null}',
  ];
  const pretty = lines.map((line) => line.replace(/[{,]/g, "$&\n  ").replace("}", "\n}"));
  const semicolons = csv.replaceAll(",", ";");
  const utf16 = (text) => Buffer.from(text, "utf16le");

  test.each(
    Object.entries({
      CSV: csv,
      "JSON Lines": `${lines.join("\r\n\r\n")}`,
      "a JSON array": `[${lines}]`,
      "a pretty JSON array": `\ufeff[\n${pretty.join(",\n")},\n]\n`,
      "an array with an item a line": `[${lines[0]},\n${lines[1]}\n]`,
      "pretty objects": pretty.join("\n"),
      gzip: gzipSync(csv),
      "a byte-order mark": `\ufeff${csv}`,
      "gzipped UTF-16": gzipSync(utf16(`\ufeff${lines.join("\n")}`)),
      "big-endian UTF-16 with no mark": utf16(csv).swap16(),
      "Windows-1252": Buffer.from(csv.replace("€", "\x80"), "latin1"),
      tabs: csv.replaceAll(",", "\t"),
      pipes: csv.replaceAll(",", "|"),
      "sep=": `sep=~\r\n${csv.replaceAll(",", "~")}`,
      "decimal commas": semicolons.replace("1234.5", "1.234,50"),
      "quoted decimal commas": csv.replace("1234.5", '"1234,5"'),
      thousands: csv.replace("1234.5", '"1,234.50"'),
      CRLF: csv.replaceAll("\n", "\r\n"),
      CR: csv.replaceAll("\n", "\r"),
      "blank rows": `\n${csv.replaceAll("\n", "\n,,\n \n")}`,
      "a title": `Sales\n${csv}`,
      "a title with a comma": `Sales, by city\nMade: 2024-01-31\n\n${csv}`,
      "a spreadsheet's title": `Sales, by city;;\n;;\n${semicolons}`,
      comments: `# one, two, three\n# four\n${csv}`,
      padding: csv.replace("Oslo", ' "Oslo"').replaceAll(",", " , "),
      "a delimiter ending every line": csv.replaceAll("\n", ",\n"),
      "a repeated header": csv.replace("Oslo", "\ufeffcity,id,amount\nOslo"),
      "NA for a missing number": csv.replace("007,", "007,NA"),
    }),
  )("%s", async (_, content) => {
    const whole = await read(content);
    expect(whole.records).toEqual(records);
    expect(await read(content, {}, 1)).toEqual(whole);
  });
});

test.each([
  [Buffer.from("a\n\xe6", "latin1"), "Windows-1252"],
  ["Title\na,b\n1,2", "line 2 is taken for the header"],
  ["d1,5\nd2,6", "If it is data"],
  ["a,a\n1,2", '["a_2"]'],
  ["a;b\n1,5;2", "decimal mark"],
  ['a,b\n"1,500",2', "thousands separator"],
  ["a\n1\n2\n$3", "stays text"],
])("an assumption is told (%#)", async (content, words) => {
  expect((await read(content)).notices).toEqual([expect.stringContaining(words)]);
});

test("a clean file needs no notice, and lines count through quoted newlines", async () => {
  expect(await read('a,b\r\n"x\r\ny",1.5e20\r\n\r\nz,−2')).toMatchObject({
    records: [
      { a: "x\r\ny", b: 1.5e20 },
      { a: "z", b: -2 },
    ],
    lines: [2, 5],
    notices: [],
  });
});

test.each([
  ["a;b\n1.234;2,5", {}, [{ a: 1234, b: 2.5 }]],
  ["a;b\n1.234;2.5", {}, [{ a: 1.234, b: 2.5 }]],
  ["a;b\n1,234;x", { decimal: "," }, [{ a: 1.234, b: "x" }]],
  ["a;b\n1,234;x", { decimal: "." }, [{ a: 1234, b: "x" }]],
  ["ip;b\n192.168.100.200;2,5", {}, [{ ip: "192.168.100.200", b: 2.5 }]],
  ["a\n1,5\n2,5", {}, [{ a: 1.5 }, { a: 2.5 }]],
  ["code,n\nNA,1", {}, [{ code: "NA", n: 1 }]],
  ["[t],[v]\n1,2", {}, [{ "[t]": 1, "[v]": 2 }]],
  ["a,b\tc\nx,y\tz", { delimiter: "tab" }, [{ "a,b": "x,y", c: "z" }]],
  [Buffer.from("a\n\xe0", "latin1"), { encoding: "windows-1251" }, [{ a: "а" }]],
  ['[[1,2],"a,]",3]', {}, [[1, 2], "a,]", 3]],
  ["", {}, []],
  ["a,b\n", {}, []],
  ["[]", {}, []],
])("%j with %j", async (content, options, records) =>
  expect(await recordsOf(content, options)).toEqual(records),
);

test("lines pass through as they are", async () => {
  expect((await read(" a,b \r\n\n{x\r", { format: "lines" })).bodies).toEqual([" a,b ", "{x"]);
});

describe("one bad record is one dead letter:", () => {
  test("ragged rows and a stray quote", async () => {
    expect(await recordsOf('a,b\n5\n1,2,3\n1,"open\n3,4\n5,"six"\n7,8\n')).toEqual([
      "2: the CSV row has 1 cell, but the header has 2",
      "3: the CSV row has 3 cells, but the header has 2",
      "4: the CSV row has a misplaced quote",
      { a: 3, b: 4 },
      { a: 5, b: "six" },
      { a: 7, b: 8 },
    ]);
  });

  test("rows that are all ragged do not unseat the header", async () => {
    expect(await recordsOf("a,b\nx,y,z\np,q,r")).toEqual(
      [2, 3].map((line) => `${line}: the CSV row has 3 cells, but the header has 2`),
    );
  });

  test.each([
    ['{"a":\n{"a":1}\n', "column 6, the text ends inside an object"],
    ['hello\n{"a":1}\n', "column 1, text has no quotes around it"],
    ['[{"a":oops},\n{"a":1}]', "column 6, text has no quotes around it"],
  ])("%j", async (content, fault) => {
    const reason = `1: the body is not valid JSON: at line 1, ${fault}`;
    expect(await recordsOf(content)).toEqual([reason, { a: 1 }]);
  });

  test("a stray byte in UTF-8 JSON Lines", async () => {
    const content = Buffer.concat([
      Buffer.from('{"a":"\xff"}\n', "latin1"),
      Buffer.from('{"a":"æ"}'),
    ]);
    expect(await recordsOf(content)).toEqual(["1: the body is not valid UTF-8", { a: "æ" }]);
  });
});

test.each([
  ["a;b\nx;1,234", {}, 'in, line 2: "1,234" may be 1234 or 1.234'],
  ["a,b;c\nx,y;z", {}, "--delimiter"],
  ["1,2\n3,4", {}, "Add a header row"],
  ['[{"a":1},\n{"a":', {}, "line 2: the JSON value that starts here is never closed"],
  ['[{"a":1},', {}, "never closed"],
  [gzipSync("a,b\n1,2").subarray(0, 18), {}, "gzip"],
  [Buffer.concat([Buffer.from("a\næ\n"), Buffer.from([0xe6])]), {}, "line 3"],
  ["PK\x03\x04", {}, "Excel"],
  ["a", { encoding: "klingon" }, "--encoding"],
  ["a", { delimiter: "ab" }, "--delimiter"],
  ["a", { format: "xml" }, "--format"],
  ["a", { decimal: ";" }, "--decimal"],
])("invalid input %#", (content, options, words) =>
  expect(read(content, options)).rejects.toThrow(invalid(words)),
);

describe("a file that never ends", () => {
  function endless(start, repeated) {
    const source = { isClosed: false, bytes: generate() };
    async function* generate() {
      try {
        yield Buffer.from(start);
        for (const chunk = Buffer.from(repeated.repeat(10_000)); ;) yield chunk;
      } finally {
        source.isClosed = true;
      }
    }
    return source;
  }

  test.each([
    ["[", '{"a":1},'],
    ["", '{"a":1}\n'],
    ["", '{"a":1}'],
    ["a\n", "1\n"],
  ])("yields records, and is closed when the reader stops: %j %j", async (start, repeated) => {
    const source = endless(start, repeated);
    const reader = readInputFile(source.bytes, { name: "in" });
    expect(readBody((await reader.next()).value[0].body)).toEqual([{ a: 1 }]);
    await reader.return();
    expect(source.isClosed).toBe(true);
  });

  test.each(["json", "jsonl", "csv"])("is refused at the record limit as %s", async (format) => {
    const source = endless('{"a":"', "xxxxxx");
    await expect(readInputFile(source.bytes, { name: "in", format }).next()).rejects.toThrow(
      invalid("32 MiB"),
    );
    expect(source.isClosed).toBe(true);
  });
});

test("quoted text survives in a file longer than the sample, however it is chunked", async () => {
  const text = fc.string({ unit: fc.constantFrom(...'a",;\n\r æ😀') }).map((value) => `x${value}`);
  const rows = fc.sample(fc.tuple(text, text), { seed: 9, numRuns: 8000 });
  const content = `a,b\r\n${rows.map((row) => row.map((cell) => `"${cell.replaceAll('"', '""')}"`)).join("\r\n")}`;
  const whole = await read(content);
  expect(whole.records).toEqual(rows.map(([a, b]) => ({ a, b })));
  expect(await read(content, {}, 97)).toEqual(whole);
});

test("any bytes give records or INVALID_INPUT, however they are chunked", async () => {
  const pieces = [
    ...'{}[]",;:\\\n\n\r\t 1.a#\0',
    '{"a":1}',
    "a,b\n",
    "1,234",
    "sep=",
    "\xe6",
    "\xc3\xa6",
    "\xff\xfe",
    "\x1f\x8b",
  ];
  const files = fc
    .array(fc.constantFrom(...pieces), { maxLength: 25, size: "max" })
    .map((all) => Buffer.from(all.join(""), "latin1"));
  const property = fc.asyncProperty(
    files,
    fc.constantFrom(undefined, "csv", "json", "jsonl"),
    async (file, format) => {
      const outcome = (size) =>
        read(file, { format }, size).catch((error) => {
          expect(error).toEqual(invalid("in"));
          return "refused";
        });
      expect(await outcome(2)).toEqual(await outcome(1000));
    },
  );
  await fc.assert(property, { seed: 10, numRuns: 3000 });
});
