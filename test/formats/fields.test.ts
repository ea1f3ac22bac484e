import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { consoleSink, Decimal, pipeline } from "onceflow";
import { readFile, refusal, source } from "./support.js";

const decimal = (text) => Decimal.from(text);

describe("letter case", () => {
  const mixed = [{ call: { durationMs: 1 } }, { Call: { DURATIONMS: 2 } }];
  const same = [{ call: { durationMs: 1 } }, { call: { durationMs: 2 } }];

  test.each([
    [{ ignoreCase: ["call.durationMs"] }],
    [{ ignoreCase: true, schema: z.object({ call: z.object({ durationMs: z.number() }) }) }],
  ])("is ignored on request (%#)", (options) => {
    const { read, notices } = source(options);
    expect(read(...mixed)).toEqual(same);
    expect(notices).toEqual([]);
  });

  test("a schema's names are found through arrays, unions, maps, transforms and itself", () => {
    const Part = z.object({
      partId: z.number(),
      at: z.date().optional(),
      get parts() {
        return z.array(Part).nullable();
      },
    });
    const schema = z.object({ byShop: z.record(z.string(), Part) }).transform((row) => row);
    const body = { BYSHOP: { North: { PartID: 1, Parts: [{ partid: 2, PARTS: null }] } } };
    expect(source({ ignoreCase: true, schema }).read(body)).toEqual([
      { byShop: { North: { partId: 1, parts: [{ partId: 2, parts: null }] } } },
    ]);
  });

  test("no field is lost to another, and __proto__ stays a field", () => {
    const { read } = source({ ignoreCase: ["id", "__proto__"] });
    expect(read({ ID: 1, id: 2 }, { ID: 1, Id: 2 })).toEqual([
      { ID: 1, id: 2 },
      { id: 1, Id: 2 },
    ]);
    expect(Object.entries(read('{"__PROTO__":{"a":1}}')[0])).toEqual([["__proto__", { a: 1 }]]);
  });

  test("unasked, one odd record among thousands is named once, with no value", () => {
    const { read, notices } = source();
    const odd = { call: [{ DurationMs: "SECRET" }] };
    read(...Array(5000).fill({ call: [{ durationMs: 1 }] }), odd, odd);
    expect(notices).toEqual([
      'source: some records have the field "call.durationMs", and others "call.DurationMs". ' +
        'To read both as one, set ignoreCase: ["call.durationMs"].',
    ]);
  });

  test("a field that a schema would drop is named, and two fields of one record are not", () => {
    const { read, notices } = source({ schema: z.object({ durationMs: z.number().optional() }) });
    read({ DurationMs: 1, v: 1, V: 2 });
    expect(notices).toEqual([expect.stringMatching(/"DurationMs", where .* "durationMs"/)]);
  });

  test("a sender cannot fill the log", () => {
    const { read, notices } = source();
    for (let n = 0; n < 100; n++) read({ [`a${n}`]: 1 }, { [`A${n}`]: 1 });
    expect(notices).toHaveLength(10);
  });

  test("an envelope", () => {
    const body = { Records: [{ n: 1 }, { n: 2 }] };
    expect(source({ envelope: "records", ignoreCase: ["records"] }).read(body)).toEqual(
      body.Records,
    );
    const { read, notices } = source({ envelope: "records" });
    expect(read(body, body)).toEqual([body, body]);
    expect(notices).toEqual([expect.stringMatching(/"Records" and not .* ignoreCase/)]);
  });
});

describe("JSON that was encoded twice", () => {
  const twice = (value) => JSON.stringify(JSON.stringify(value));
  const records = [{ n: 1 }, { n: 2 }];

  test.each([
    ["a body", twice(records)],
    ["a body, three times", JSON.stringify(twice(records))],
    ["lines", records.map(twice).join("\n")],
    ["lines as one text", JSON.stringify('{"n":1}\n{"n":2}')],
    ["items", JSON.stringify(records.map((record) => JSON.stringify(record)))],
    ["an envelope", twice({ records })],
    ["an envelope's array", JSON.stringify({ records: JSON.stringify(records) })],
  ])("%s", (_, body) => {
    expect(source({ envelope: "records", parseJson: true }).read(body)).toEqual(records);
  });

  test("a field gets the other options too, and other text stays text", () => {
    const body = { Data: '{"Price":1.10,"id":9007199254740993}', note: '{"a":1}', log: "[INFO] x" };
    const options = { ignoreCase: ["data.price"], decimals: ["data.price"] };
    const data = { price: decimal("1.10"), id: 9007199254740993n };
    expect(source({ ...options, parseJson: ["data"] }).read(body)).toEqual([
      { data, note: body.note, log: body.log },
    ]);
    expect(source({ ...options, parseJson: true }).read(body)).toEqual([
      { data, note: { a: 1 }, log: body.log },
    ]);
  });

  test("a named field that is not valid, or too deep, refuses only its record", () => {
    const deep = "[".repeat(70) + "]".repeat(70);
    expect(source({ parseJson: ["p"] }).read([{ p: "{'a':1}" }, { p: deep }, { p: "[]" }])).toEqual(
      [
        refusal('field "p" is not valid JSON: at line 1, column 2, a single quote'),
        refusal("maxDepth", "TOO_LARGE"),
        { p: [] },
      ],
    );
  });

  test("unasked, it is named", () => {
    const { read, notices } = source();
    read(twice({ a: "SECRET" }), twice([]), { x: { p: '{"a":"SECRET"}' }, log: "[INFO] x" });
    expect(notices.sort()).toEqual([
      expect.stringContaining("encoded twice. To read the fields in it, set parseJson: true"),
      expect.stringContaining('parseJson: ["x.p"]'),
    ]);
    expect(String(notices)).not.toContain("SECRET");
    expect(() => source({ envelope: "r" }).read({ r: "[]" })).toThrow(refusal("parseJson"));
  });

  test("a file of such lines is not taken for CSV", async () => {
    const lines = [twice({ a: 1, b: 2 }), twice({ a: 3, b: 4 })];
    expect((await readFile(lines.join("\n"))).bodies).toEqual(lines);
  });
});

describe("decimals", () => {
  const BIG = "98765432109876543.21";

  test("named fields are exact, whether they come as numbers or text", () => {
    const { read } = source({ envelope: "r", decimals: ["lines.price", "tax.*"] });
    const body = `{"r":[{"n":1.50,"lines":[{"price":${BIG}},{"price":"0.10"},{"price":null}],"tax":{"dk":25}}]}`;
    const lines = [{ price: decimal(BIG) }, { price: decimal("0.10") }, { price: null }];
    expect(read(body)).toEqual([{ n: 1.5, lines, tax: { dk: decimal("25") } }]);
    expect(read('{"lines":[{"price":"$5"}]}')).toEqual([
      refusal('"lines.price" is to be a decimal'),
    ]);
  });

  test("any amount is exact on request, and unasked is either kept or named", () => {
    const amounts = fc
      .tuple(
        fc.bigInt({ min: -(10n ** 22n), max: 10n ** 22n }),
        fc.nat(12),
        fc.integer({ min: 1, max: 8 }),
      )
      .map(([units, cut, scale]) => String(new Decimal(units / 10n ** BigInt(cut), scale)));
    const property = fc.property(amounts, fc.nat(20), (amount, padding) => {
      const body = `{"s":"${"x".repeat(padding)}","a":${amount}}`;
      expect(String(source({ decimals: true }).read(body)[0].a)).toBe(amount);
      const { read, notices } = source();
      const [{ a }] = read(body, body);
      expect(notices).toEqual(
        decimal(a).equals(amount) ? [] : [expect.stringContaining('decimals: ["a"]')],
      );
    });
    fc.assert(property, { seed: 3, numRuns: 500 });
  });

  test.each([
    ["0.1000000000000000000001", 1],
    ["1.2345678901234567891e19", 1],
    ["0.10000000000000001", 0],
    ["0.12345678901234568", 0],
    ["12345678901234567890", 0],
    [`"it is ${BIG}"`, 0],
  ])("%s gets %i notices", (number, count) => {
    const { read, notices } = source();
    read(`{"a":${number}}`);
    expect(notices).toHaveLength(count);
  });

  test("in a CSV body", () => {
    const body = `a,b\n${BIG},1.10`;
    expect(source({ format: "csv", decimals: true }).read(body)).toEqual([
      { a: decimal(BIG), b: decimal("1.10") },
    ]);
    const { read, notices } = source({ format: "csv" });
    expect(read(body)).toEqual([{ a: BIG, b: 1.1 }]);
    expect(notices).toEqual([expect.stringMatching(/stays text.*decimals: \["a"\]/)]);
  });

  test("a CSV file hands on every digit", async () => {
    const file = `a;b;c\n98.765.432.109.876.543,21;1,10;323456789012345,69\n+1,5;-,5;7`;
    const rest = ['"b":1.10,"c":323456789012345.69}', '{"a":1.5,"b":-0.5,"c":7}'];
    expect((await readFile(file)).bodies).toEqual([`{"a":"${BIG}",${rest[0]}`, rest[1]]);
    expect((await readFile(file, { decimals: true })).bodies[0]).toBe(`{"a":${BIG},${rest[0]}`);
  });
});

describe("CSV codes", () => {
  const codes = ["250.0", "250.00", "1.1", "1.10", "V70.0"];
  const csv = `Code,visits\n${codes.map((code) => `${code},1`).join("\n")}`;
  const rows = codes.map((code) => ({ code, visits: 1 }));
  const columns = ["code", "visits"];

  test.each([
    [{ csv: { columns, text: ["code"] } }],
    [{ csv: { columns }, schema: z.object({ code: z.string().nullable(), visits: z.number() }) }],
    [{ ignoreCase: true, schema: z.object({ code: z.enum(codes), visits: z.number() }) }],
  ])("stay text where that is declared (%#)", (options) => {
    const { read, notices } = source({ format: "csv", ...options });
    expect(read(csv)).toEqual(rows);
    expect(notices).toEqual([]);
  });

  test.each([
    [["1.1", "1.10"], 1],
    [["250", "250.0"], 1],
    [["V70.0", "250.0"], 1],
    [["1.50", "2.25", "1.50", "NA"], 0],
    [["1.0", "1.25", "3"], 0],
  ])("%j get %i notices, in bodies and in a file", async (cells, count) => {
    const { read, notices } = source({ format: "csv", csv: { columns } });
    read(...cells.map((cell) => `${cell},1`));
    expect(notices).toEqual(Array(count).fill(expect.stringContaining('csv: { text: ["code"] }')));
    const file = await readFile(`code,n\n${cells.join(",1\n")},1`);
    expect(file.notices.filter((notice) => notice.includes('--text "code"'))).toHaveLength(count);
  });

  test("a file's declared columns stay text, and a wrong name is told", async () => {
    const { bodies, notices } = await readFile(csv, { text: ["code", "zip"] });
    expect(bodies.map((body) => JSON.parse(body).Code)).toEqual(codes);
    expect(notices).toEqual(['in has no column "zip", which --text names.']);
  });

  test.each(["Code,Visit Count", " CODE , visit_count", '"code","Visit-Count"'])(
    "the header %j is skipped",
    (header) => {
      const { read } = source({ format: "csv", csv: { columns: ["code", "visitCount"] } });
      expect(read(`${header}\nx,1`)).toEqual([{ code: "x", visitCount: 1 }]);
    },
  );

  test("a header in another order is refused", () => {
    const { read } = source({ format: "csv", csv: { columns } });
    expect(() => read("Visits,Code\n1,x")).toThrow(refusal("another order"));
  });
});

test.each([
  [{ format: "csv", csv: { colums: ["a"] } }, /"colums".*columns/],
  [{ format: "avro", avro: { shema: {} } }, /"shema".*schema/],
  [{ format: "csv", csv: { columns: ["a"], text: ["b"] } }, /not one of csv.columns/],
  [{ format: "avro", avro: { schema: { type: "nope" } } }, /schema is not valid/],
  [{ avro: {} }, /need format/],
  [{ ignoreCase: true }, /list the names/],
  [{ decimals: "amount" }, /list of fields/],
  [{ format: "text", parseJson: true }, /has no fields/],
  [{ decode: () => 1, decimals: true }, /decode replaces decimals/],
])("the options %j are refused", (options, words) => {
  expect(() => pipeline("p", (p) => p.eventHub("in", options).to(consoleSink()))).toThrow(words);
});
