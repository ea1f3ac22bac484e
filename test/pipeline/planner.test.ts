import { count, pipeline, sum, tumbling } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { describe, expect, test } from "vitest";
import { outlineOf } from "../../src/engine/deploy/outline.js";
import { withItems } from "../../src/operators/runtime/flow.js";
import { asPipeline, planOf } from "../../src/pipeline/plan.js";
import { planFrom } from "../../src/pipeline/planner.js";
import { recorded, World } from "../engine/world.js";
import { out, story } from "../support/stories.js";

test("inserted steps leave a plan's outline as it was", () => {
  const plan = planOf(
    pipeline("app", (p) => {
      const keyed = p
        .eventHub("in")
        .map((e) => e)
        .keyBy((e) => e.k);
      const windows = keyed.window(tumbling("1m")).aggregate("minutes", { n: count() });
      windows.to(out());
      windows.late.union(keyed).to(out("late"));
    }),
  );
  const everywhere = planFrom(plan, [{ kind: "pass", after: () => (flow) => flow }]);
  expect(everywhere.nodes).toHaveLength(2 * plan.nodes.length);
  expect(outlineOf(everywhere)).toEqual(outlineOf(plan));
});

test("a step that is inserted into a running pipeline can keep state, with no deployment", async () => {
  const numbering = (flow, name, { stateOf }) => {
    const cell = stateOf(name).cell("", "count");
    const numbered = (item) => (cell.set((cell.value ?? 0) + 1), item.with({ n: -cell.value }));
    return withItems(flow, flow.items.map(numbered));
  };
  const { app, values } = recorded();
  const inserter = {
    kind: "number",
    after: ({ kind }) => (kind === "source" ? numbering : undefined),
  };
  const numbered = asPipeline(planFrom(planOf(app), [inserter]));
  const world = new World();
  world.send(5);
  for (const [code, from, through] of [
    [app, 0, 1],
    [numbered, 2, 3],
    [numbered, 4, 4],
  ]) {
    const { runtime } = world.instance(code);
    await runtime.receive(
      { stage: "in", partition: "0" },
      world.hub.events("0", from, through - from + 1),
    );
    await runtime.close();
  }
  expect(values()).toEqual([0, 1, -1, -2, -3]);
  expect((await world.records()).map(({ kind }) => kind)).not.toContain("upgrade");
});

describe("a callback that changes its event", () => {
  const double = (e) => Object.assign(e, { n: 2 * e.n });
  const total = (events, partitioned) =>
    events.keyBy(() => "k", { partitioned }).aggregate("total", { n: sum((e) => e.n) });

  test.each([true, false])(
    "is named if another branch gets that event (partitioned: %s)",
    async (partitioned) => {
      const app = pipeline("app", (p) => {
        const events = p.eventHub("in");
        total(events, partitioned).to(out());
        events
          .filter(() => true)
          .map(double)
          .to(out("doubled"));
      });
      await expect(testPipeline(app).deliver([{ n: 1 }])).rejects.toThrow(
        /step "map#1" changed the event in\/0\/0.*Give a copy/,
      );
    },
  );

  test("is named if flatMap has repeated the event, however deep the change", async () => {
    const run = story((events) => events.flatMap((e) => [e, e]).filter((e) => e.tags.push("seen")));
    await expect(run.deliver([{ tags: [] }])).rejects.toThrow('step "filter#1" changed the event');
  });

  test("is let be if no other step gets the event", async () => {
    const run = story((events) => {
      events.to(out("raw"));
      return total(events.map((e) => ({ ...e })).map(double));
    });
    await run.deliver([{ n: 1 }, { n: 2 }]);
    expect(run.rows("out")).toEqual([{ key: "k", n: 6 }]);
  });
});
