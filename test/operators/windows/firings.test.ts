// The window steps on their own: paused between firings, and with their state kept elsewhere.
import fc from "fast-check";
import { count, hopping, session, tumbling } from "onceflow";
import { expect, test } from "vitest";
import { isIndexBucket } from "../../../src/log/step-data.js";
import { fixedWindowAggregate } from "../../../src/operators/stateful/fixed-window.js";
import { sessionAggregate } from "../../../src/operators/stateful/session-window.js";
import { LoneStep } from "../lone-step.js";

const COLUMNS = [["n", count().definition]];
const END = { watermarkMs: Infinity };
const cellsIn = ({ buckets }) => new Map([...buckets].map(([name, b]) => [name, new Map(b)]));

/** Windows of keys "b" and "c" end together with some of "a", and start elsewhere. */
const uneven = {
  ...tumbling(4),
  scheduleOf: (key) => tumbling({ a: 4, b: 8, c: 2 }[key]),
  canShareEnds: true,
};
const capped = session(3, { maxDuration: 5 });
const STEPS = [
  ["corrected windows", fixedWindowAggregate(hopping(6, 2), COLUMNS, "append", 5)],
  ["windows that share ends", fixedWindowAggregate(uneven, COLUMNS, "append")],
  ["corrected windows that share ends", fixedWindowAggregate(uneven, COLUMNS, "append", 4)],
  ["changing windows", fixedWindowAggregate(hopping(6, 2), COLUMNS, "changes", 5)],
  ["capped sessions", sessionAggregate(capped, COLUMNS, "append")],
  ["changing sessions", sessionAggregate(capped, COLUMNS, "changes", 5)],
];

const event = fc.record({
  key: fc.constantFrom("a", "a", "a", "b", "c"),
  aheadMs: fc.integer({ min: -9, max: 12 }),
  stepMs: fc.constantFrom(0, 0, 0, 1, 2, 9),
});
const scripts = fc.array(fc.array(event, { maxLength: 8 }), { maxLength: 8 }).map((batches) => {
  let [watermarkMs, id] = [-20, 0];
  const timed = ({ key, aheadMs, stepMs }) => {
    const timeMs = watermarkMs + aheadMs;
    return { key, port: 0, id: id++, timeMs, watermarkMs: (watermarkMs += stepMs) };
  };
  return [...batches.map((batch) => batch.map(timed)), [END]];
});
const check = (test) => fc.assert(fc.asyncProperty(scripts, test), { seed: 1, numRuns: 30 });

async function play(definition, script, options) {
  const step = new LoneStep(definition, options);
  for (const batch of script) await step.run(batch);
  return step;
}

test.each(STEPS)("pauses change no row of %s, and nothing is left at the end", (_, definition) =>
  check(async (script) => {
    // A pause ends a batch, and changes are gathered by batch, so each event has its own.
    const singly = script.flat().map((each) => [each]);
    const texts = ({ rows }) => rows.map((row) => JSON.stringify(row)).sort();
    const whole = await play(definition, singly);
    for (const firings of [1, 3]) {
      const cut = await play(definition, singly, { firings });
      expect(texts(cut)).toEqual(texts(whole));
      expect([...cut.data.buckets.keys()].filter((name) => !isIndexBucket(name))).toEqual([]);
    }
  }),
);

test.each(STEPS)("%s read only what they say they need", (_, definition) =>
  check(async (script) => {
    for (const firings of [2, Infinity]) {
      const near = await play(definition, script, { firings });
      const far = await play(definition, script, { firings, isRemote: true });
      expect([far.rows, far.nextEmits]).toEqual([near.rows, near.nextEmits]);
      expect(cellsIn(far.data)).toEqual(cellsIn(near.data));
    }
  }),
);

/** Fails if a row is behind a watermark that later steps could have been given before it. */
function watched(definition) {
  let [watermarkMs, passedMs] = [-Infinity, -Infinity];
  const create = (context) => {
    let isPaused = false;
    const outputMs = () =>
      Math.min(watermarkMs - definition.holdBackMs, operator.heldAtMs ?? Infinity);
    const operator = definition.create({
      ...context,
      get outputWatermarkMs() {
        return outputMs();
      },
      mayFire(progressMs) {
        passedMs = Math.max(passedMs, progressMs);
        return !(isPaused = !context.mayFire(progressMs));
      },
      emit: (row) => expect(row.timeMs).toBeGreaterThanOrEqual(passedMs),
    });
    const onWatermark = operator.onWatermark.bind(operator);
    operator.onWatermark = (ms) => {
      onWatermark((watermarkMs = ms));
      if (!isPaused) passedMs = Math.max(passedMs, outputMs());
    };
    return operator;
  };
  return { create };
}

test.each(STEPS)("no row or delete of %s is behind the step's output watermark", (_, definition) =>
  check(async (script) => {
    for (const firings of [2, Infinity]) await play(watched(definition), script, { firings });
  }),
);

test.each([
  [0, 5],
  [5, 0],
])("a window paused under lateness %i goes on under %i with no row twice", async (first, then) => {
  const step = new LoneStep(fixedWindowAggregate(tumbling(4), COLUMNS, "append", first));
  await step.run([..."abcde"].map((key, id) => ({ key, id, port: 0, timeMs: 1 })));
  const { create } = step.definition;
  const next = fixedWindowAggregate(tumbling(4), COLUMNS, "append", then);
  step.definition = { create: (context) => ((step.definition = next), create(context)) };
  step.firings = 2;
  await step.run([{ watermarkMs: 4 }]);
  await step.run([END]);
  expect(step.rows.map(({ value }) => value.key)).toEqual([..."abcde"]);
});

test("a capped session keeps parts only while its start can move", async () => {
  const hour = session(5, { maxDuration: "1h" });
  const step = new LoneStep(sessionAggregate(hour, COLUMNS, "append"));
  await step.run(
    Array.from({ length: 500 }, (_, id) => ({
      key: "a",
      id,
      port: 0,
      timeMs: id,
      watermarkMs: id - 9,
    })),
  );
  expect(step.data.buckets.get("parts").size).toBe(10);
});
