import { count, max } from "onceflow";
import { expect, test } from "vitest";
import { story } from "../../support/stories.js";

const source = { watermarkDelay: "1h" };
const byKey = (events) => events.keyBy(() => "k");

test.each([
  ["inOrder", (events) => events.inOrder("s")],
  ["lag", (events) => events.lag("s", { within: "1m" })],
  ["trailing", (events) => events.trailing("s", { n: count() }, { within: "1m" })],
])("a row of %s has its event's uid", async (_, stepOf) => {
  const run = story((events) => stepOf(byKey(events)).map((_, { uid }) => uid), { source });
  await run.deliver([{ t: 3 }, [{ t: 2 }, { t: 1 }]], { partition: 0 });
  await run.finish();
  expect(run.rows()).toEqual(["in/0/1.1", "in/0/1.0", "in/0/0"]);
});

test("an event that is refused at its turn is named in its dead letter", async () => {
  const most = { most: max((e) => e.y) };
  const run = story((events) => byKey(events).trailing("s", most, { within: "1m" }), { source });
  const text = { t: 2, y: "text" };
  await run.deliver([{ t: 1, y: 1 }, text], { partition: 0 });
  await run.finish();
  expect(run.deadLetters()).toMatchObject([
    { code: "BAD_VALUE", uid: "in/0/1", source: "in", sequenceNumber: 1, value: text },
  ]);
});
