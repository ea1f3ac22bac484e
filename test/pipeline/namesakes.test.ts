import { count, pipeline, sum, tableSink, tumbling } from "onceflow";
import { testPipeline } from "onceflow/testing";
import { expect, test } from "vitest";
import { triggerName } from "../../src/azure/function-names.js";
import { notesOn, parametersText } from "../../src/cli/project/infra/parameters.js";
import { findLetters } from "../../src/engine/repair/find-letters.js";
import { redrive } from "../../src/engine/repair/redrive.js";
import { planOf } from "../../src/pipeline/plan.js";
import { all, put, run as runIn, toolOn, World } from "../cli/operate/world.js";
import { lettersOf, NOON, out } from "../support/stories.js";

const [EAST, WEST] = ["orders@EventHubConnection", "orders@West"];

/** Defines the two sources in the order of `connections`. Each keeps a count of its own. */
function regions(connections) {
  return pipeline("regions", (p) => {
    const streams = Object.fromEntries(
      connections.map((connection) => [connection, p.eventHub("orders", { connection })]),
    );
    for (const [connection, stream] of Object.entries(streams)) {
      stream
        .keyBy(() => connection, { partitioned: true })
        .aggregate(`${connection} orders`, { n: count() })
        .to(out(connection));
    }
    streams.EventHubConnection.union(streams.West)
      .map((_, { uid, source }) => ({ uid, source }))
      .to(out("all"))
      .keyBy(() => "all")
      .window(tumbling("1h"))
      .aggregate("hourly", { n: count() })
      .to(out("hours"));
  });
}

const inOrder = regions(["EventHubConnection", "West"]);
const swapped = regions(["West", "EventHubConnection"]);

test("hubs of one name in two namespaces keep their state and uids in any order", async () => {
  const run = testPipeline(inOrder, { now: NOON });
  await run.deliver([{}, {}, {}], { hub: EAST });
  await run.deliver([{}], { hub: WEST });
  run.restart(swapped);
  await run.deliver([{}, "not JSON"], { hub: WEST });
  await run.finish();
  expect(run.rows("EventHubConnection")).toMatchObject([{ n: 3 }]);
  expect(run.rows("West")).toMatchObject([{ n: 2 }]);
  expect(run.rows("hours")).toMatchObject([{ n: 5 }]);
  expect(run.rows("all").slice(2)).toEqual([
    { source: EAST, uid: `${EAST}/0/2.0` },
    { source: WEST, uid: `${WEST}/0/0.1` },
    { source: WEST, uid: `${WEST}/0/1.1` },
  ]);
  expect(lettersOf(run)).toEqual([expect.stringMatching(/^orders@West /)]);
  expect(() => run.send([{}], { hub: "orders" })).toThrow(`"${WEST}", "${EAST}"`);
});

test("one of them can be down while the other is read", async () => {
  const run = testPipeline(inOrder, { now: NOON });
  run.outage({ hub: WEST });
  for (const hub of [EAST, WEST]) await run.deliver([{}], { hub });
  expect(run.rows("all")).toMatchObject([{ source: EAST }]);
});

test("each has a function of its own, which reads the hub by its real name", () => {
  const triggers = (app) =>
    planOf(app)
      .stages.filter(({ kind }) => kind === "source")
      .map(({ name, hub, connection }) => [triggerName("regions", name), hub, connection])
      .sort();
  expect(triggers(inOrder)).toEqual([
    ["regions_on_orders-EventHubConnection_1314fd06", "orders", "EventHubConnection"],
    ["regions_on_orders-West_2054a3b7", "orders", "West"],
  ]);
  expect(triggers(swapped)).toEqual(triggers(inOrder));
});

test("a hub with no namesake keeps its plain name, whatever its connection", () => {
  const app = pipeline("app", (p) =>
    p.eventHub("orders", { connection: "West" }).union(p.eventHub("refunds")).to(out()),
  );
  expect(planOf(app).stages.map(({ name }) => name)).toEqual(["orders", "refunds"]);
});

test("adding a namesake is a change of stages, and never takes the other's state", async () => {
  const alone = pipeline("regions", (p) => p.eventHub("orders", { connection: "West" }).to(out()));
  const run = testPipeline(alone);
  await run.deliver([{}]);
  run.restart(inOrder);
  await expect(run.deliver([{}], { hub: EAST })).rejects.toThrow(
    `it read orders and now reads ${EAST}, ${WEST}`,
  );
});

test.each([[["West", "west"]], [["Hubs:West", "Hubs__West"]], [["East", "West", "East"]]])(
  "a hub is still refused if it is read twice, through %s",
  (connections) => {
    const build = (p) => connections.map((connection) => p.eventHub("orders", { connection }));
    expect(() => pipeline("app", build)).toThrow("read twice");
  },
);

test("infra makes the one in its own namespace, and names the other", () => {
  const plans = [planOf(inOrder)];
  const { hubs } = JSON.parse(parametersText(plans));
  expect(hubs.map(({ name }) => name)).toEqual(["orders", "regions-shuffle-1"]);
  expect(notesOn(plans)).toEqual([expect.stringContaining('hub "orders" of West is not')]);
});

test("a namesake's dead letter is found by its id, and redriven", async () => {
  const app = (isFixed) =>
    pipeline("app", (p) =>
      p
        .eventHub("in", { connection: "Hubs:West" })
        .map((event) => (isFixed ? event : event.no.such.field))
        .union(p.eventHub("in").filter(() => false))
        .keyBy(() => "a")
        .aggregate("totals", { events: count(), total: sum((event) => event.n) })
        .to(tableSink("Totals")),
    );
  const fail = (error) => expect.fail(error.message);
  const world = new World({ partitions: 1 });
  put(world, [{ n: 5 }]);
  await runIn(world, app(false));
  const tool = toolOn(world, app(true));
  const [{ id, letter }] = await all(findLetters(tool, {}, fail));
  expect(letter.uid).toBe("in@Hubs:West/0/0");
  await redrive(tool, { ids: [id] }, fail);
  await runIn(world, app(true));
  expect(await world.total()).toEqual({ events: 1, total: 5 });
});
