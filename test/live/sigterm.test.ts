import { expect, test } from "vitest";
import { siteOf } from "./site.js";

/** With HANG set, the callback of that name never resolves, and keeps a timer running. */
const PIPELINE = `
  import { blobSink, pipeline } from "onceflow";
  const hangIn = (name, signal) => {
    if (!process.env.HANG?.split(",").includes(name)) return undefined;
    console.log("hanging in " + name);
    signal?.addEventListener("abort", () => console.log("cancelled " + name));
    return new Promise(() => setInterval(() => {}, 1000));
  };
  const own = {
    name: "own",
    open: () => ({
      prepare: (rows) => rows.map((row) => row.value.n),
      async write(numbers, { signal }) {
        await hangIn("write", signal);
        console.log("wrote " + numbers);
      },
      close: async () => hangIn("close"),
    }),
  };
  export default pipeline("stuck", (p) =>
    p
      .eventHub("in")
      .mapBatch(async (events) => (await hangIn("step"), events))
      .to(own)
      .to(blobSink("rows")),
  );`;

test.each(["step", "write,close"])("SIGTERM ends a worker that hangs in %s", async (HANG) => {
  const site = await siteOf(PIPELINE, { partitions: 1 });
  await site.send("in", 0, [{ n: 7 }]);
  const stuck = site.worker({ HANG });
  await site.until("the callback", () => stuck.stdout.includes("hanging in"));

  stuck.child.kill("SIGTERM");
  expect(await stuck.exited).toBe(0);
  expect(stuck.stderr).toMatch(/A batch did not finish in time.*Released a partition/s);
  if (HANG !== "step") {
    expect(stuck.stdout).toContain("cancelled write");
    expect(stuck.stderr).toContain("A sink did not close");
  }

  const next = site.worker();
  await site.until("the next worker", () => next.stdout.includes("wrote 7"));
  next.child.kill("SIGTERM");
  expect(await next.exited).toBe(0);
  expect(await site.untilRows("the rows", (rows) => rows)).toEqual([{ n: 7 }]);
});
