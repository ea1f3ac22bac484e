import { expect, test } from "vitest";
import { range, siteOf } from "./site.js";

/** Two events halt it beyond the shuffle, and would end any command that ran them. */
const PIPELINE = `
  import { blobSink, pipeline } from "onceflow";
  function handle({ id }) {
    if (process.env.IS_APP === undefined && (id === 3 || id === 4)) process.exit(9);
    if (id === 3 || id === 4) throw new Error("no");
  }
  export default pipeline(
    "halting",
    (p) =>
      p
        .eventHub("in")
        .keyBy((event) => event.id)
        .fold("seen", 0, (times, event) => (handle(event), times + 1))
        .to(blobSink("rows")),
    { onError: "halt", tickInterval: "1s" },
  );`;

test("skip --event takes a running worker past the events that its errors name", async () => {
  const site = await siteOf(PIPELINE, { partitions: 1, expectsLetters: true });
  const events = range(8).map((id) => ({ id }));
  await site.send("in", 0, events);
  const worker = site.worker({ IS_APP: "1" });
  const skip = (...flags) => site.cli("skip", "pipeline.js", "--event", ...flags);

  for (const uid of ["in/0/3", "in/0/4"]) {
    await site.until("the halt", () => worker.stderr.includes(`refused ${uid}`));
    const { status, stdout } = await skip(uid, "--yes", "--json");
    expect([status, JSON.parse(stdout)]).toMatchObject([
      0,
      { waiting: [{ shard: "shuffle-1/0", uids: [uid] }], letters: [{ uid }] },
    ]);
  }
  await site.untilRows("the rest", (rows) => rows.length >= 6);
  const rows = (await site.readRows()).sort((a, b) => a.key - b.key);
  expect(rows).toEqual([0, 1, 2, 5, 6, 7].map((key) => ({ key, value: 1 })));
  expect(await site.readLetters()).toMatchObject([{ code: "SKIPPED" }, { code: "SKIPPED" }]);
  expect(await skip("in/0/3", "--yes")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("in/0/3 is already past"),
  });
});
