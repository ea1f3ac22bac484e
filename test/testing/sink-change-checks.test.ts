import { foreachBatch } from "onceflow";
import { sinkContract } from "onceflow/testing";
import { expect, test } from "vitest";

const isNewer = (batch, last) =>
  !last || (batch.generation - last.generation || batch.batchId - last.batchId) > 0;

/** Keeps a marker for each shard and the holders of each id. It is right unless given a flaw. */
function contractWith(flaw) {
  let holders, markers, generations;
  const apply = ({ value, identity, isDelete }, batch) => {
    const place = `${batch.pipeline}/${value.id}`;
    const generation = generations.get(place) ?? 0;
    if (batch.generation < generation && flaw !== "forgets resets") return;
    generations.set(place, batch.generation);
    const isByKey = flaw === "deletes by key alone" || batch.generation > generation;
    const others = (holders.get(place) ?? []).filter((h) => !isByKey && h.key !== identity.key);
    holders.set(place, isDelete ? others : [...others, { key: identity.key, value }]);
  };
  const prepare = (rows) => {
    const left = ({ previous, identity }) =>
      previous && flaw !== "ignores a moved key" ? [{ ...previous, identity, isDelete: true }] : [];
    if (flaw === "ignores deletes") rows = rows.filter((row) => !row.isDelete);
    if (flaw === "takes deletes for rows") rows = rows.map((row) => ({ ...row, isDelete: false }));
    return flaw === "moves rows one by one"
      ? rows.flatMap((row) => [...left(row).map((old) => ({ ...old, isBlind: true })), row])
      : [...rows.flatMap(left), ...rows];
  };
  const write = async (rows, batch) => {
    const shard = [batch.pipeline, batch.stage, batch.partition].join();
    const isNew = isNewer(batch, markers.get(shard));
    if (isNew) markers.set(shard, batch);
    for (const row of rows) {
      const place = `${batch.pipeline}/${row.value.id}`;
      const isFree = holders.get(place)?.length === 0;
      if (isNew && row.isBlind) holders.delete(place);
      else if (isNew) apply(row, batch);
      else if (flaw === "resurrects" && !row.isDelete && isFree) apply(row, batch);
      else if (flaw === "repeats deletes" && row.isDelete && rows.length === 1) apply(row, batch);
    }
  };
  return sinkContract({
    emit: "changes",
    sink() {
      [holders, markers, generations] = [new Map(), new Map(), new Map()];
      return { name: "own", takesDeletes: true, open: () => ({ prepare, write }) };
    },
    row: (id, version) => ({ id, version }),
    readBack: () => [...holders.values()].flatMap((list) => list.at(-1)?.value ?? []),
  });
}

async function failuresOf(checks) {
  const failures = [];
  for (const { name, run } of checks) await run().catch(() => failures.push(name));
  return failures;
}

test("a right sink passes", async () => {
  expect(await failuresOf(contractWith(undefined))).toEqual([]);
});

test.each([
  ["ignores deletes", "a delete removes its row, which can come back"],
  ["takes deletes for rows", "a delete removes its row, which can come back"],
  ["resurrects", "a stale write does not bring a deleted row back"],
  ["resurrects", "another shard takes a deleted key, and a late write cannot undo that"],
  ["repeats deletes", "a stale delete does not remove a newer row"],
  ["ignores a moved key", "an update that changes the key moves the row"],
  ["moves rows one by one", "one result takes the key that another leaves in the same batch"],
  ["deletes by key alone", "a key is taken before it is left"],
  ["forgets resets", "a delete after a reset stays"],
])("a sink that %s fails: %s", async (flaw, check) => {
  expect(await failuresOf(contractWith(flaw))).toContain(check);
});

test("a sink that does not say it takes deletes fails", async () => {
  const sink = () => foreachBatch(() => undefined);
  const [first] = sinkContract({ emit: "changes", sink, row: (id) => id, readBack: () => [] });
  await expect(first.run()).rejects.toThrow("takesDeletes");
});
