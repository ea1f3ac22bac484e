import { gunzipSync } from "node:zlib";
import { listDeadLetters } from "../../src/engine/dead-letters/reentry.js";
import { toPlainJson } from "../../src/values/plain-json.js";

// An image is plain JSON, and is read without the code whose format it tests. Each function takes
// a scenario's module first.

async function all(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

const toBase64 = (bytes) => Buffer.from(bytes).toString("base64");
const mapValues = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([name, value]) => [name, change(value)]));

function cellToJson(cell) {
  if (typeof cell === "bigint") return { bigint: String(cell) };
  if (cell instanceof Date) return { date: cell.getTime() };
  return cell instanceof Uint8Array ? { bytes: toBase64(cell) } : cell;
}

function cellFromJson(json) {
  if (typeof json !== "object") return json;
  if ("bigint" in json) return BigInt(json.bigint);
  return "date" in json ? new Date(json.date) : Buffer.from(json.bytes, "base64");
}

export async function imageOf({ CONTAINERS, HUBS, TABLES }, { services, clock }) {
  const image = { nowMs: clock.now(), blobs: [], rows: [], events: [] };
  for (const container of CONTAINERS) {
    const store = services.blobs(container);
    for (const { name, metadata } of await all(store.list(""))) {
      image.blobs.push({
        container,
        name,
        metadata,
        bytes: toBase64((await store.read(name)).bytes),
      });
    }
  }
  for (const table of TABLES) {
    for (const { partitionKey, rowKey, cells } of await all(services.table(table).query())) {
      image.rows.push({ table, partitionKey, rowKey, cells: mapValues(cells, cellToJson) });
    }
  }
  for (const hub of HUBS) {
    for (const partition of services.hub(hub).partitions) {
      for (const event of services.hub(hub).events(partition)) {
        image.events.push({ hub, partition, ...event, body: toBase64(event.body) });
      }
    }
  }
  return image;
}

export async function restore({ Site, START_MS }, image) {
  const site = new Site();
  const { services } = site;
  for (const { hub, partition, body, ...event } of image.events) {
    services.hub(hub).append(partition, { ...event, body: Buffer.from(body, "base64") });
  }
  site.clock.advance(image.nowMs - START_MS);
  // The stored blobs' names hold tokens that this run must not hand out again.
  for (let token = 0; token < 10_000; token++) services.random.token();
  for (const { container, name, metadata, bytes } of image.blobs) {
    const store = services.blobs(container);
    const content = Buffer.from(bytes, "base64");
    if (!name.includes("/log/")) await store.create(name, content, { metadata });
    else await store.createAppendable(name);
    if (name.includes("/log/") && content.length > 0) await store.append(name, content, 0);
  }
  for (const { table, cells, ...keys } of image.rows) {
    const row = { ...keys, cells: mapValues(cells, cellFromJson) };
    await services.table(table).transact([{ kind: "upsert", row }]);
  }
  return site;
}

/** What a user would find in the sinks, without the engine's own columns. */
export async function resultsOf({ CONTAINERS, TABLES }, { services }) {
  const results = {};
  for (const table of TABLES) {
    const stored = await all(services.table(table).query());
    const rows = stored.filter(({ cells }) => cells.onceflow_deleted !== true);
    const own = (cells) => Object.entries(cells).filter(([name]) => !/^_*onceflow/i.test(name));
    results[table] = rows.map(({ cells }) => toPlainJson(Object.fromEntries(own(cells)))).sort();
  }
  for (const container of CONTAINERS.slice(1)) {
    const store = services.blobs(container);
    const lines = [];
    for (const { name } of await all(store.list(""))) {
      const { bytes } = await store.read(name);
      lines.push(
        ...String(name.endsWith(".gz") ? gunzipSync(bytes) : Buffer.from(bytes)).split("\n"),
      );
    }
    results[container] = lines.filter(Boolean).sort();
  }
  const letters = await all(listDeadLetters(services.blobs("onceflow"), "fixture"));
  results.deadLetters = letters.map(({ letter }) => `${letter.uid} ${letter.code}`).sort();
  return results;
}
