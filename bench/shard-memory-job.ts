// One process of the section `shard-memory`. Storage is the parent's Azurite, so it costs nothing here.
import { createAzureServices } from "../src/azure/services.js";
import { blobSink, foreachBatch, type Pipeline, pipeline } from "../src/index.js";
import { BATCH_EVENTS } from "./batches.js";
import { bodiesOf, type Event } from "./keyed-job.js";
import { check, liveBytes } from "./measure.js";
import { MemoryRun } from "./memory-run.js";

export interface ShardJob {
  readonly storage: string;
  /**
   * `fill` makes the state, and rewrites it until every shard has rolled at full size. `load`
   * comes after it. `expand` keeps no state, and makes 1,000 rows of each event.
   */
  readonly phase: "fill" | "load" | "expand";
  readonly shards: number;
  /** Of each shard. */
  readonly keys: number;
  /** What each cell or row holds. */
  readonly text: string;
}

/** `live` and `peak` are above what the process held before its first batch. */
export type ShardCost = Record<"idleBytes" | "liveBytes" | "peakBytes", number>;

type Kept = [seen: number, text: string];

const PASSES = 2.6;
const COPIES = 1000;

const job = JSON.parse(process.argv[2] ?? "") as ShardJob;
const partitions = Array.from({ length: job.shards }, (_, index) => String(index));
const azure = createAzureServices({ settings: { AzureWebJobsStorage: job.storage } });
let mostSeen = 0;

const keeping = (): Pipeline =>
  pipeline(
    "keeping",
    (p) =>
      p
        .eventHub<Event>("events")
        .keyBy((event) => event.key, { partitioned: true })
        .fold("kept", [0, ""] as Kept, ([seen]): Kept => [seen + 1, job.text])
        .to(
          foreachBatch<{ value: Kept }>((rows) => {
            for (const row of rows) mostSeen = Math.max(mostSeen, row.value.value[0]);
          }),
        ),
    { log: "offsets", retention: 0 },
  );

const expanding = (): Pipeline =>
  pipeline("expanding", (p) =>
    p
      .eventHub<Event>("events")
      // Upper case gives each row a text of its own, where copies would share one.
      .flatMap(({ key }) =>
        Array.from({ length: COPIES }, (_, n) => ({ key, n, text: job.text.toUpperCase() })),
      )
      .to(blobSink("rows")),
  );

const run = new MemoryRun(job.phase === "expand" ? expanding() : keeping(), job.shards, azure);
// `fill` and `load` must take their hubs for the same one.
run.services.hub("events").describe = () => Promise.resolve({ createdAtMs: 0, partitions });

/** Every shard works at once, as on an instance that has just been given them all. */
async function send(from: number, before: number): Promise<void> {
  for (let first = from; first < before; first += BATCH_EVENTS) {
    const eventOf = (i: number): Event => ({ key: `key-${(first + i) % job.keys}`, at: 0 });
    const bodies = bodiesOf(Math.min(BATCH_EVENTS, before - first), eventOf);
    await Promise.all(partitions.map((partition) => run.receive(bodies, partition, first)));
  }
}

const liveBefore = await liveBytes();
const idleBytes = process.memoryUsage.rss();
const events = job.phase === "expand" ? job.keys : Math.round(job.keys * PASSES);
await (job.phase === "load" ? send(events, events + 1) : send(0, events));
const cost: ShardCost = {
  idleBytes,
  peakBytes: process.resourceUsage().maxRSS * 1024 - idleBytes,
  liveBytes: (await liveBytes()) - liveBefore,
};
check(await isRight(), "The shard");
process.send?.(cost, () => process.exit());

async function isRight(): Promise<boolean> {
  if (job.phase !== "expand") return mostSeen === Math.ceil(PASSES);
  const store = run.blobs("rows");
  let rows = 0;
  for await (const { name } of store.list("")) {
    const bytes = (await store.read(name))?.bytes ?? new Uint8Array();
    for (let at = 0; (at = bytes.indexOf(10, at) + 1) > 0;) rows++;
  }
  return rows === job.shards * events * COPIES;
}
