import { Readable } from "node:stream";
import { expect, test } from "vitest";
import { readInputFile } from "../../src/formats/files/input-file.js";

/** Byte by byte, so that every row is cut somewhere. */
async function read(text, csvSource) {
  const bytes = Readable.from([...Buffer.from(text)].map((byte) => Buffer.of(byte)));
  const result = { bodies: [], notices: [] };
  const notice = (message) => result.notices.push(message);
  for await (const records of readInputFile(bytes, {
    name: "f",
    format: "csv",
    csvSource,
    notice,
  })) {
    result.bodies.push(...records.map(({ body, line }) => `${line}:${body}`));
  }
  return result;
}

const NAMED = { columns: ["id", "kwh"] };

test.each([
  ['id,kwh\n"a\nb",1\n\nid,kwh\nc,2', {}, ['2:id,kwh\n"a\nb",1', "6:id,kwh\nc,2"]],
  ["id,kwh\n", {}, []],
  ["ID,kWh\r\na,1\r\n", NAMED, ["2:a,1"]],
  ["a,1\nb,2\n", NAMED, ["1:a,1", "2:b,2"]],
  ["a,\nb,2\n", NAMED, ["1:a,", "2:b,2"]],
])("%j reaches a CSV source row by row", async (text, csvSource, bodies) => {
  expect(await read(text, csvSource)).toEqual({ bodies, notices: [] });
});

test("a header with other names is skipped aloud, and one in another order is refused", async () => {
  expect(await read("meter,energy\na,1\n", NAMED)).toEqual({
    bodies: ["2:a,1"],
    notices: [expect.stringContaining("line 1 is taken for a header")],
  });
  await expect(read("kwh,id\n1,a\n", NAMED)).rejects.toThrow(/another order than id, kwh/);
});
