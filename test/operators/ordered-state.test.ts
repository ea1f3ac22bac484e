import fc from "fast-check";
import { expect, test } from "vitest";
import { SortedKeys } from "../../src/log/sorted-keys.js";
import { applyChanges, emptyStep } from "../../src/log/step-data.js";
import {
  idAt,
  idEnd,
  numberAt,
  numberEnd,
  sortableId,
  sortableNumber,
} from "../../src/operators/runtime/sortable.js";
import { StepState } from "../../src/operators/runtime/step-state.js";

const check = (arbitrary, test, numRuns = 100) =>
  fc.assert(fc.property(arbitrary, test), { seed: 1, numRuns });
const compare = (a, b) => (a < b ? -1 : a > b ? 1 : 0);
const SHAPE = { layout: "test", columns: [], version: 1 };

test("joined parts sort as what they stand for, and read back", () => {
  const edges = [
    0,
    1,
    63,
    64,
    4095,
    4096,
    2 ** 36 - 1,
    2 ** 36,
    2 ** 42 - 1,
    2 ** 42,
    8.64e15,
    2 ** 60,
    Infinity,
  ];
  const number = fc.oneof(
    fc.constantFrom(...edges, ...edges.slice(1).map((edge) => -edge)),
    fc.integer({ min: -70, max: 70 }),
    fc.integer({ min: 2 ** 36, max: 2 ** 42 }),
    fc.maxSafeInteger(),
  );
  const id = fc.string({ unit: fc.constantFrom(...'\0\n !"@a~\uffff'), maxLength: 3 });
  const parts = fc.tuple(id, number, id);
  const keyOf = ([a, b, c]) => sortableId(a) + sortableNumber(b) + c;
  const sortsAndReads = ([one, other]) => {
    const order = one.map((part, index) => compare(part, other[index])).find(Boolean) ?? 0;
    const key = keyOf(one);
    expect(compare(key, keyOf(other))).toBe(order);
    const at = idEnd(key);
    expect([idAt(key), numberAt(key, at), key.slice(numberEnd(key, at))]).toEqual(one);
  };
  check(fc.tuple(parts, parts), sortsAndReads, 500);
  const sameId = fc.tuple(fc.constant("k"), number, id);
  check(fc.tuple(sameId, sameId), sortsAndReads, 500);
});

test("the stored form of a part never changes", () => {
  const numbers = [-Infinity, -64, -1, 0, 1, 1_800_000_000_000, Infinity];
  expect(numbers.map(sortableNumber).join()).toBe("A,Xyz,Yy,a,b0,hPBNM4--,z");
  expect(sortableId("a b!\n")).toBe("a!`b!a!J ");
  expect(() => sortableNumber(0.5)).toThrow("0.5 cannot be part of a cell's key");
});

test("sorted keys agree with a sorted list as they grow and shrink, and so do earlier copies", () => {
  const numbers = fc.sample(fc.noBias(fc.nat(1500)), { seed: 1, numRuns: 12_000 });
  const model = new Set(numbers.slice(0, 300).map(String));
  let keys = new SortedKeys(model);
  const copies = [];
  for (const [index, key] of numbers.map(String).entries()) {
    const action = index < 3000 || index % 20 === 0 ? "add" : "delete";
    for (const set of [keys, model]) set[action](key);
    if (index % 500 !== 0) continue;
    const copy = keys.copy();
    copies.push([index % 1000 === 0 ? copy : keys, [...model].sort()]);
    if (index % 1000 !== 0) keys = copy;
  }
  for (const [copy, sorted] of copies) {
    const [up, down] = [[], []];
    for (let key = copy.first(); key !== undefined; key = copy.after(key)) up.push(key);
    for (let key = copy.last(); key !== undefined; key = copy.last(key)) down.unshift(key);
    expect([up, down]).toEqual([sorted, sorted]);
    expect(sorted.map((key) => copy.first(`${key} `))).toEqual([...sorted.slice(1), undefined]);
  }
});

test("a batch sees the committed keys and its own in order, and an abandoned one leaves none", () => {
  const key = fc.constantFrom(..."abcdef");
  const end = fc.option(key, { nil: undefined });
  const action = fc.constantFrom(
    ...["set", "set", "set", "delete", "read", "read", "drop", "commit", "recover", "abandon"],
  );
  const step = fc.record({ action, key, from: end, before: end });
  check(
    fc.array(step, { maxLength: 80, size: "max" }),
    (script) => {
      const data = emptyStep(SHAPE);
      let state = new StepState("step", data);
      let [committed, model] = [[], new Set()];
      for (const { action, key, from, before } of script) {
        if (action === "set") state.cell("b", key).set(model.add(key).size);
        if (action === "delete") state.cell("b", key).set(void model.delete(key));
        if (action === "drop") state.dropBucket((model.clear(), "b"));
        if (action === "abandon") {
          state.takeChanges();
          [state, model] = [new StepState("step", data), new Set(committed)];
        }
        if (action === "commit" || action === "recover") {
          const changes = state.takeChanges(0);
          if (changes) applyChanges(data, action === "commit" ? changes : structuredClone(changes));
          committed = [...model];
        }
        if (action !== "read") continue;
        const range = { bucket: "b", from, before };
        const keys = [...model].sort().filter((k) => k >= (from ?? "") && k < (before ?? "z"));
        expect([...state.keysIn(range)]).toEqual(keys);
        expect([...state.keysIn({ ...range, limit: 2 })]).toEqual(keys.slice(0, 2));
        expect([state.firstKey(range), state.lastKey(range)]).toEqual([keys[0], keys.at(-1)]);
      }
    },
    300,
  );
});
