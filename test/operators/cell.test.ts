import { expect, test } from "vitest";
import { applyChanges, emptyStep } from "../../src/log/step-data.js";
import { StepState } from "../../src/operators/runtime/step-state.js";

function committed(value) {
  const data = emptyStep({ layout: "test", columns: [], version: 1 });
  const state = new StepState("step", data);
  state.cell("", "key").set(value);
  applyChanges(data, state.takeChanges());
  return state.cell("", "key");
}

test.each([
  [[[1767225600123, 0], { at: 5 }], 1767225600123],
  [[0, "text"], 0],
  [[[-5, 0]], undefined],
  [[[1.5, 0]], undefined],
  [[[1e21, 0]], undefined],
  [[[Infinity, 0]], undefined],
  [["7,", 0], undefined],
])("the leading number of %j is %s", (value, number) => {
  const cell = committed(value);
  expect([cell.leadingNumber, cell.value]).toEqual([number, value]);
});

test("a cell that was replaced does not give its old leading number", () => {
  const cell = committed([1, 0]);
  cell.set([2, 0]);
  expect(cell.leadingNumber).toBeUndefined();
});
