import { expect, test } from "vitest";
import { writeFrame } from "../../src/log/frame.js";
import { Traffic, writeKindOf } from "./traffic.js";

const url = "/account/onceflow/billing/7/payments/0/claim";

function put(holder, batchId, doing, deaths) {
  const body = writeFrame("claim", 3, { holder, batchId, doing, suspicion: { deaths } });
  return { service: "blob", method: "PUT", url, body };
}

test.each([
  ["renewed", put("a", 5, "evaluating", 1), 201, 0, 0],
  ["followed by the next batch's", put("b", 6, "evaluating", 1), 201, 0, 0],
  ["taken over", put("b", 5, "evaluating", 2), 201, 1, 1],
  ["almost taken over", put("b", 5, "evaluating", 2), 412, 0, 0],
])("a claim that is %s", (_, request, status, abandoned, mostDeaths) => {
  const traffic = new Traffic();
  traffic.observe(put("a", 5, "evaluating", 1), { status: 201 });
  traffic.observe(request, { status });

  expect(traffic.claims).toMatchObject({ abandoned, mostDeaths });
});

test("no signal is aimed at a claim, which is no part of a batch's work", () => {
  expect(writeKindOf(put("a", 5, "evaluating", 1))).toBeUndefined();
});
