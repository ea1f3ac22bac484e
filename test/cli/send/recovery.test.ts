import { expect, test } from "vitest";
import { BlobLedger } from "../../../src/cli/send/blob-ledger.js";
import { retrying } from "../../../src/cli/send/retry.js";
import { Sender } from "../../../src/cli/send/sender.js";
import { ManualClock } from "../../../src/testing/manual-clock.js";
import { MemoryServices } from "../../../src/testing/memory-services.js";
import { watch } from "../../sinks/storage-harness.js";

const memory = () => new MemoryServices({ clock: new ManualClock(0), partitions: () => 1 });

async function ledgerOn(services, store = services.blobs("onceflow")) {
  const ledger = new BlobLedger(store, "_send/x/", services.random);
  await ledger.load();
  return ledger;
}

test("a blob keeps its number only while it would give the same events", async () => {
  const services = memory();
  const first = await (await ledgerOn(services)).claim("a", "etag 1");
  expect(await (await ledgerOn(services)).claim("a", "etag 1")).toEqual(first);
  expect(await (await ledgerOn(services)).claim("a", "etag 2")).toEqual({ ...first, number: 1 });
});

test("of two senders only one goes on, and a lost response is not taken for a rival", async () => {
  const services = memory();
  const store = services.blobs("onceflow");
  const repeating = watch(store, {
    create: (...args) => store.create(...args).then(() => store.create(...args)),
  });
  const [one, other] = [await ledgerOn(services, repeating), await ledgerOn(services)];
  expect((await one.claim("a", 1)).number).toBe(0);
  await expect(other.claim("a", 1)).rejects.toThrow(/another `onceflow send`/);
});

test("a damaged claim is never read as none", async () => {
  const services = memory();
  await services.blobs("onceflow").create("_send/x/claim", Buffer.from("{"));
  await expect(ledgerOn(services)).rejects.toThrow(/LOG_DAMAGED/);
});

test("a request that is repeated has the same stamps, and a lasting outage ends the send", async () => {
  const hub = memory().hub("out");
  let failures = 1;
  const send = async (...args) => {
    await hub.send(...args);
    if (failures-- > 0) throw new Error("no answer");
  };
  const { signal } = new AbortController();
  const retry = retrying(2, signal, () => {});
  const sender = new Sender({ hub: { send }, partitions: ["0"], retry, signal, onProgress() {} });
  const series = { id: "s", number: 0, nextIndex: 0 };
  const sendOne = () => sender.send([{ body: Buffer.from("1"), line: 1 }], series, { name: "a" });
  await sendOne();
  await sendOne();
  const places = hub.events("0").map(({ properties }) => properties["onceflow-place"]);
  expect([places, sender.sent]).toEqual([["0/0", "0/0", "0/1"], 2]);
  failures = 2;
  await expect(sendOne()).rejects.toThrow(/no answer. Check that the service is running/);
});
