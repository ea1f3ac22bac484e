import { execFile } from "node:child_process";
import { resolve } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";

// In turn: body size, expanded size, nesting, records per event, key size, chunk size, and state.
const PROGRAM = `
import { randomBytes } from "node:crypto";
import { gzipSync } from "node:zlib";
import { foreachBatch, pipeline } from "onceflow";
import { testPipeline } from "onceflow/testing";

const app = pipeline("limits", (p) =>
  p.eventHub("in")
    .keyBy((event) => event.key)
    .fold("kept", "", (_, event) => "x".repeat(event.size ?? 0))
    .map(({ key }) => key)
    .to(foreachBatch(() => undefined)),
  { maxStateBytes: 8 * 1024 * 1024, maxBatchEvents: 10 },
);
const run = testPipeline(app);
const megabyte = gzipSync(Buffer.alloc(1024 * 1024, " "));
await run.deliver([
  Buffer.alloc(1024 * 1024 + 1, "["),
  Buffer.concat(Array(900).fill(megabyte)),
  gzipSync(Buffer.alloc(15_000_000, "[")),
  gzipSync("[" + "{},".repeat(5_000_000) + "{}]"),
  { key: "k".repeat(900_000) },
  { key: "large", padding: randomBytes(700_000).toString("base64") },
  { key: "good" },
]);
const rows = run.rows();
const growing = Array.from({ length: 5000 }, (_, key) => ({ key, size: 100_000 }));
const stop = await run.deliver(growing).catch((error) => error.code);
console.log(JSON.stringify({ rows, stop, letters: run.deadLetters().map(({ code }) => code) }));
`;

test("input past each limit is refused, in a heap of 96 MiB", async () => {
  const flags = ["--max-old-space-size=96", "--input-type=module", "--eval", PROGRAM];
  const cwd = resolve(import.meta.dirname, "../..");
  const { stdout } = await promisify(execFile)(process.execPath, flags, { cwd });
  expect(JSON.parse(stdout)).toEqual({
    letters: ["TOO_LARGE", "TOO_LARGE", "TOO_LARGE", "TOO_LARGE", "BAD_KEY", "TOO_LARGE"],
    rows: ["good"],
    stop: "STATE_TOO_LARGE",
  });
});
