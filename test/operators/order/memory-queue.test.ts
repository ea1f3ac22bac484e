import fc from "fast-check";
import { expect, test } from "vitest";
import { MemoryQueue } from "../../../src/operators/order/memory-queue.js";

const ascending = (a, b) => a - b;

test("entries leave in order, however nearly in order they came", () => {
  const move = fc.record({ behind: fc.constantFrom(0, 0, 0, 1, 7, 90), takes: fc.nat(2) });
  const moves = fc.array(move, { minLength: 300, maxLength: 500 });
  const property = fc.property(moves, (list) => {
    const queue = new MemoryQueue(ascending);
    const plain = [];
    const [given, expected] = [[], []];
    for (const [index, { behind, takes }] of list.entries()) {
      queue.add(index - behind);
      plain.push(index - behind);
      plain.sort(ascending);
      for (const first of plain.splice(0, takes)) {
        expected.push(first);
        given.push(queue.first);
        queue.removeFirst();
      }
    }
    expect([given, queue.takeAll(), queue.first]).toEqual([expected, plain, undefined]);
  });
  fc.assert(property, { seed: 1, numRuns: 20 });
});
