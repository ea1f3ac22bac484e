import fc from "fast-check";
import { expect, test } from "vitest";
import { createBodyReader } from "../../src/formats/body.js";

const together = (bodies, options = {}) =>
  Array.from(
    createBodyReader(options, "source").readTogether(
      bodies.map((body) => ({ body: Buffer.from(body) })),
    ),
  );

test("small objects are read together, across many runs", () => {
  const records = Array.from({ length: 5000 }, (_, id) => ({ id, place: { name: "Århus" } }));
  expect(together(records.map((record) => JSON.stringify(record)))).toEqual(records);
});

test("a body that needs more care is left out, and its neighbours are not", () => {
  const [plain, record] = ['{"a":1}', { a: 1 }];
  const long = JSON.stringify({ text: "x".repeat(40_000) });
  for (const body of ["7", "", long, '{"id":9007199254740993}', '{"n":1e999}', '{"a":{"b":{}}}']) {
    expect(together([plain, plain, body, plain, plain], { maxDepth: 2 })).toEqual([
      ...[record, record, undefined, record, record],
    ]);
  }
});

test.each([
  ["an array", ['{"a":[{}', "{}]}", "{},{}"]],
  ["a string", ['{"a":"', '{"}', "{},{}"]],
  ["an object", ['{"a":{}', '{"b":1}}', "{},{}"]],
  ["the end of the run", ["{}]", "{}"]],
  ["two values", ["{},{}", "{}"]],
  ["a character", [Buffer.from('{"a":"\xc3', "latin1"), Buffer.from('{\xa9"}', "latin1")]],
])("broken bodies cannot mend each other through %s", (_, bodies) => {
  expect(together(bodies)).toEqual(bodies.map(() => undefined));
});

test.each([
  { envelope: "a" },
  { encoding: "windows-1252" },
  { format: "text" },
  { maxBodyBytes: 5 },
])("nothing is read together with %j", (options) =>
  expect(together(['{"a":1}', '{"a":2}'], options).filter(Boolean)).toEqual([]),
);

test("whatever is read together is what the body gives alone", () => {
  const read = createBodyReader({}, "source");
  const piece = fc.constantFrom(...'{}[],"\\\n 1é\0'.split(""), '"a":', "{}", "9007199254740993");
  const body = fc.oneof(
    {
      arbitrary: fc
        .dictionary(fc.string(), fc.oneof(fc.integer(), fc.string()), { maxKeys: 2 })
        .map((v) => JSON.stringify(v)),
      weight: 4,
    },
    { arbitrary: fc.array(piece, { maxLength: 5 }).map((some) => `{${some.join("")}`), weight: 1 },
  );
  let compared = 0;
  fc.assert(
    fc.property(fc.array(body, { maxLength: 5 }), (bodies) => {
      together(bodies).forEach((record, index) => {
        if (record === undefined) return;
        compared++;
        expect(read(Buffer.from(bodies[index]))).toEqual([record]);
      });
    }),
    { seed: 7, numRuns: 3000 },
  );
  expect(compared).toBeGreaterThan(500);
});
