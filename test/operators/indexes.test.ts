import { describe, expect, test } from "vitest";
import { applyChanges, emptyStep } from "../../src/log/step-data.js";
import { StepState } from "../../src/operators/runtime/step-state.js";

describe("a step's state", () => {
  function committed() {
    const data = emptyStep({ layout: "test", columns: [], version: 1 });
    const state = new StepState("step", data);
    for (const key of ["a", "b"]) state.cell("bucket", key).set([key]);
    applyChanges(data, state.takeChanges());
    return { data, state };
  }

  test("shows a batch its own changes, and leaves the committed data alone", () => {
    const { data, state } = committed();
    state.cell("bucket", "a").value.push("changed");
    state.cell("bucket", "b").set(undefined);
    state.cell("bucket", "c").set(1);
    expect(state.keys("bucket").sort()).toEqual(["a", "c"]);
    expect(state.peek("bucket", "a")).toEqual(["a", "changed"]);
    expect(data).toEqual(committed().data);
  });

  test("logs only what differs", () => {
    const { state } = committed();
    state.cell("bucket", "a").set(["a"]);
    state.cell("bucket", "absent").set(undefined);
    expect(state.takeChanges()).toBeUndefined();
    expect(state.takeChanges(5)).toMatchObject({ watermarkMs: 5, buckets: [] });
    state.cell("bucket", "b").set(undefined);
    expect(state.takeChanges().buckets).toEqual([["bucket", ["b", null]]]);
  });

  test("knows how much its changes will add to the committed size", () => {
    const { data, state } = committed();
    for (const change of [
      () => state.cell("bucket", "a").set("a longer value"),
      () => state.cell("other", "new").set(1),
      () => state.cell("bucket", "b").set(undefined),
      () => (state.dropBucket("bucket"), state.cell("bucket", "a").set(2)),
    ]) {
      const before = data.bytes;
      change();
      applyChanges(data, state.takeChanges());
      expect(state.growthBytes).not.toBe(0);
      expect(data.bytes).toBe(before + state.growthBytes);
    }
    expect(data.bytes).toBe(80 + "new1".length + 80 + "a2".length);
  });

  test("leaves an index out of its size", () => {
    const { data, state } = committed();
    for (const change of [
      () => state.cell("#index", "a").set(1),
      () => state.dropBucket("#index"),
    ]) {
      change();
      applyChanges(data, state.takeChanges());
      expect([state.growthBytes, data.bytes]).toEqual([0, committed().data.bytes]);
    }
  });

  test("can drop a bucket and fill it again in one batch", () => {
    const { data, state } = committed();
    state.dropBucket("bucket");
    expect(state.peek("bucket", "a")).toBeUndefined();
    state.cell("bucket", "a").set(["a"]);
    applyChanges(data, state.takeChanges());
    expect(state.keys("bucket")).toEqual(["a"]);
  });
});
