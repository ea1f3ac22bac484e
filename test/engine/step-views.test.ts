import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { count, foreachBatch, pipeline, session, sliding, tumbling } from "onceflow";
import { expect, test } from "vitest";
import { STEP_VIEWS } from "../../src/engine/inspect/step-views.js";
import { nodesOfKind } from "../../src/pipeline/nodes.js";
import { planOf } from "../../src/pipeline/plan.js";
import { ROOT } from "../support/apps.js";

const n = { n: count() };
const within = { within: "1m" };

/** Each method of a stream that adds a stateful step, in every form that has a layout of its own. */
const STEPS = {
  aggregate: (keyed, changes) => [keyed.aggregate("a", n), changes.aggregate("b", n)],
  fold: (keyed) => keyed.fold("c", 0, () => 1),
  window: (keyed, changes) => [
    ...[tumbling, session, sliding].map((kind, i) =>
      keyed.window(kind("1m")).aggregate(`d${i}`, n),
    ),
    changes.window(tumbling("1h")).aggregate("e", n),
  ],
  dedupe: (keyed) => keyed.dedupe("f", within),
  join: (keyed, changes) => [keyed.join("g", keyed, within), changes.join("h", changes)],
  inOrder: (keyed) => keyed.inOrder("i"),
  lag: (keyed) => keyed.lag("j", within),
  trailing: (keyed) => keyed.trailing("k", n, within),
  latest: (keyed) => keyed.latest("l"),
  joinAsOf: (keyed) => keyed.joinAsOf("m", keyed.latest("n")),
  process: (keyed) => keyed.process("o", { onEvent() {} }),
};

test("every kind of step has exactly one view, and a new kind must be listed here", () => {
  const app = pipeline("app", (p) => {
    const keyed = p.eventHub("in", { eventTime: (e) => e.t }).keyBy((e) => e.k);
    const changes = keyed.window(tumbling("1m")).aggregate("changes", n, { emit: "changes" });
    expect(Object.keys({ ...keyed, ...changes }).sort()).toEqual(Object.keys(STEPS).sort());
    const steps = Object.values(STEPS).flatMap((stepsOf) => stepsOf(keyed, changes));
    steps.forEach((step, i) =>
      step.to(foreachBatch(() => {}, { name: `${i}`, takesDeletes: true })),
    );
  });
  const definitions = nodesOfKind(planOf(app).nodes, "stateful").map((node) => node.definition);
  const views = definitions.map(({ layout }) => STEP_VIEWS.filter((v) => v.layout.test(layout)));
  expect(definitions.filter((_, i) => views[i].length !== 1)).toEqual([]);
  expect(new Set(views.flat())).toEqual(new Set(STEP_VIEWS));

  // A new operator can also come in through a method that is listed already.
  const folder = join(ROOT, "src/operators");
  const defined = readdirSync(folder, { recursive: true })
    .filter((name) => name.endsWith(".ts"))
    .flatMap((name) => readFileSync(join(folder, name), "utf8").match(/^ +layout: /gm) ?? []);
  expect(new Set(definitions.map(({ create }) => String(create))).size).toBe(defined.length);
});
