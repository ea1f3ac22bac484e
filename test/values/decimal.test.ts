import { inspect } from "node:util";
import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { Decimal, type Rounding } from "../../src/index.js";
import { clone } from "../../src/values/clone.js";
import { toPlainJson } from "../../src/values/plain-json.js";
import { decimalsEncoded, decodeValue, encodeValue } from "../../src/values/storable.js";

const d = Decimal.from;
const decimals = fc
  .tuple(fc.bigInt(-(10n ** 30n), 10n ** 30n), fc.nat(20))
  .map(([units, scale]) => new Decimal(units, scale));

test.each([
  ["98765432109876543.21", "98765432109876543.21"],
  ["12.30", "12.30"],
  ["-.5", "-0.5"],
  ["+007.", "7"],
  ["-0.00", "0.00"],
  ["1.50E3", "1500"],
  ["1.50e-3", "0.00150"],
  [0.1, "0.1"],
  [-0, "0"],
  [1e21, "1000000000000000000000"],
  [1.5e-7, "0.00000015"],
  [2n ** 64n, "18446744073709551616"],
])("%s is read as %s", (value, text) => {
  expect(d(value).toString()).toBe(text);
});

test.each(["", ".", "-", "e5", "1e", " 1", "1\n", "1,5", "0x10", "1_000", "NaN", "1.2.3", "١"])(
  "%j is not a decimal",
  (text) => expect(() => d(text)).toThrow("not a decimal number"),
);

test.each([NaN, Infinity, null, undefined, {}, true])("%s makes no decimal", (value) => {
  expect(() => d(value as never)).toThrow("is made from text, a finite number or a bigint");
});

test("there are at most 1,000 digits on each side of the point", () => {
  const widest = `-${"9".repeat(1000)}.${"9".repeat(1000)}`;
  expect(d(widest).toString()).toBe(widest);
  for (const number of [Number.MAX_VALUE, Number.MIN_VALUE]) {
    expect(d(number).toNumber()).toBe(number);
  }
  for (const make of [
    () => d("1e999999999"),
    () => d("1e-999999999"),
    () => d("1e1000"),
    () => d("1e-1001"),
    () => d("1".repeat(1_000_000)),
    () => d(10n ** 1000n),
    () => d(widest).subtract(1),
    () => d("1e-600").multiply("1e-600"),
  ]) {
    expect(make).toThrow("at most 1000 digits");
  }
  expect(() => d(1).round(1e9)).toThrow("from -1000 to 1000");
});

test("arithmetic is exact, and keeps the scale that SQL would", () => {
  const results = [
    d(0.1).add(0.2),
    d("1.10").subtract("0.1"),
    d("19.99").multiply("0.20"),
    d(10).divide(3, 4),
    d("-2").divide("0.3", 2),
    d("-7.5").remainder(2),
    d("1250").round(-2),
    d("1.5").round(3),
    d("-1.500").abs().trim(),
    d("100.0").trim().negate(),
  ];
  expect(results.join(" ")).toBe("0.3 1.00 3.9980 3.3333 -6.67 -1.5 1300 1.500 1.5 -100");
  expect([d("1.50").compare("1.5"), d(9).compare(10n), d("-1").compare(-2)]).toEqual([0, -1, 1]);
});

const MODES: Record<Rounding, string> = {
  "half-up": "halfExpand",
  "half-even": "halfEven",
  "half-down": "halfTrunc",
  up: "expand",
  down: "trunc",
  ceiling: "ceil",
  floor: "floor",
};

test.each(Object.entries(MODES))("%s rounds as Intl's %s does", (mode, roundingMode) => {
  const format = new Intl.NumberFormat("en", {
    roundingMode,
    minimumFractionDigits: 1,
    maximumFractionDigits: 1,
    useGrouping: false,
    signDisplay: "negative",
  } as Intl.NumberFormatOptions);
  for (let units = -400n; units <= 400n; units += 5n) {
    const value = new Decimal(units, 3);
    const expected = format.format(value.toString() as never);
    expect(value.round(1, mode as Rounding).toString()).toBe(expected);
    const quotient = value.multiply("-0.7").divide("-0.7", 1, mode as Rounding);
    expect(quotient.toString()).toBe(expected);
  }
});

test("mistakes are named", () => {
  expect(() => d(1).divide("0.0", 2)).toThrow("divided by zero");
  expect(() => d(1).remainder(0)).toThrow("divided by zero");
  expect(() => d(1).divide(3, undefined as never)).toThrow("a scale counts the digits");
  expect(() => d(1).round(0, "nearest" as never)).toThrow('one of "half-up", "half-even"');
  expect(() => new Decimal("1.5" as never, 0)).toThrow("Use Decimal.from(value)");
});

test("a decimal never slides into floating point, and never changes", () => {
  const [a, b] = [d("9.5"), d("10")] as unknown as [number, number];
  for (const slide of [() => a + b, () => a > b, () => a * 2, () => Number(a), () => Math.abs(a)]) {
    expect(slide).toThrow("does not work with operators");
  }
  expect(() => Object.assign(d(1), { units: 2n })).toThrow(TypeError);
  expect([`${a}`, JSON.stringify(a), inspect(a)]).toEqual(["9.5", '"9.5"', "Decimal(9.5)"]);
});

test("text, storage and JSON keep every digit and the scale", () => {
  fc.assert(
    fc.property(decimals, (value) => {
      expect(d(value.toString())).toStrictEqual(value);
      const holder = { list: [value], map: new Map([["a", value]]) };
      expect(decodeValue(encodeValue(holder, "it"))).toStrictEqual(holder);
      expect(clone(holder)).toStrictEqual(holder);
      expect(toPlainJson(holder)).toBe(`{"list":[${value}],"map":{"a":${value}}}`);
    }),
    { seed: 1 },
  );
});

test("the engine can tell that a decimal was encoded", () => {
  const before = decimalsEncoded();
  encodeValue({ $: "decimal", v: "1.5", big: 1n }, "it");
  expect(decimalsEncoded()).toBe(before);
  expect(encodeValue([d("1.50")], "it")).toBe('[{"$":"decimal","v":"1.50"}]');
  expect(decimalsEncoded()).toBe(before + 1);
});

test("a decimal from another copy of the package is a decimal", async () => {
  vi.resetModules();
  const other = await import("../../src/values/decimal.js");
  const otherStorable = await import("../../src/values/storable.js");
  expect(other.Decimal).not.toBe(Decimal);
  const foreign = other.Decimal.from("1.50");
  expect(foreign instanceof Decimal).toBe(true);
  expect({ ...foreign } instanceof Decimal).toBe(false);
  expect(toPlainJson(d(1).add(foreign))).toBe("2.50");
  expect(decodeValue(encodeValue(foreign, "it"))).toStrictEqual(d("1.50"));
  const before = decimalsEncoded();
  otherStorable.encodeValue(d(1), "it");
  expect(decimalsEncoded()).toBe(before + 1);
});
