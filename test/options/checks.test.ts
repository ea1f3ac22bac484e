import { aggregator } from "onceflow";
import { expect, test } from "vitest";
import { checkOptionNames } from "../../src/options/checks.js";
import { nearestName } from "../../src/options/nearest-name.js";

const KNOWN = ["timeZone", "timeFormat", "watermarkDelay", "offset", "by", "ttl"];

test.each([
  ["timezone", "timeZone"],
  ["time_zone", "timeZone"],
  ["tiemZone", "timeZone"],
  ["zone", "timeZone"],
  ["ofset", "offset"],
  ["offsetMs", "offset"],
  ["watermark", "watermarkDelay"],
  ["tll", "ttl"],
  ["id", undefined],
  ["lateness", undefined],
  ["", undefined],
  ["timeZone".repeat(100), undefined],
])("the name nearest to %j is %s", (name, nearest) => {
  expect(nearestName(name, KNOWN)).toBe(nearest);
});

test("the refusal says where, what was meant, and what there is", () => {
  const check = (options) => () => checkOptionNames(options, ["timeZone", "offset"], "tumbling");
  expect(check({ timezone: "UTC" })).toThrow(
    'tumbling: there is no option "timezone". Did you mean timeZone? The options are timeZone, offset.',
  );
  expect(check({ size: 1 })).toThrow('there is no option "size". Use timeZone, offset.');
  expect(check([])).toThrow("expected an options object, not an array");
  expect(check(null)).toThrow("expected an options object, not null");
});

test("an aggregate that is an instance of a class may have fields of its own", () => {
  class Scaled {
    factor = 2;
    initial = () => 0;
    add(total, n) {
      return total + n * this.factor;
    }
  }
  expect(aggregator(new Scaled()).definition.user.add(1, 2)).toBe(5);
});
