import { createHash } from "node:crypto";
import type { BlobInfo, BlobStore, BlobWriteOptions } from "../../../src/ports/blob-store.js";
import type { WriteOutcome } from "../../../src/ports/blob-store.js";
import { blobOutput, type Version } from "../checkers/sink-checker.js";
import { manifestIn } from "../checkers/stored-format.js";
import type { Target } from "../scenario.js";
import { damagedRead } from "./damage.js";
import type { Process, Request } from "./process.js";

/** Shows in the trace, so that two runs with one trace also wrote the same bytes. */
const digestOf = (bytes: Uint8Array) => createHash("sha1").update(bytes).digest("hex").slice(0, 6);

/** One process's way to a container. The checkers hear of each change as it takes effect. */
export function blobPort(process: Process, service: "log" | "output"): BlobStore {
  const { world } = process;
  const { checkers, damage, scheduler } = world;
  const store = world.blobs[service];
  const isOutput = (name: string) => service === "output" || name.startsWith("sim/dead-letters/");
  const isMissing = (name: string) => damage.get(name)?.kind === "missing";

  function targetOf(name: string, verb: string): Target {
    if (isOutput(name)) return "sink";
    if (name.endsWith("/checkpoint")) return "checkpoint";
    if (name.endsWith("/manifest")) return "manifest";
    if (name.endsWith("/claim")) return "claim";
    if (verb === "append") return "append";
    if (verb !== "read" && verb !== "stat") return "roll";
    return name.includes("/log/") ? "log read" : "read";
  }

  function stallEndOf(name: string): number | undefined {
    const [, hub, partition] = /^sim\/archive-(\w+)\/\w+-(\d+)-/.exec(name) ?? [];
    return hub ? world.stallEndsAtMs.get(`${hub}/${Number(partition)}`) : undefined;
  }

  function send<T>(
    verb: string,
    name: string,
    land: Request<T>["land"],
    show: (result: T) => unknown = String,
  ): Promise<T> {
    return process.send({
      service,
      target: targetOf(name, verb),
      isWrite: verb !== "read" && verb !== "stat" && verb !== "list",
      isSentOnce: verb === "start",
      failsUntilMs: service === "output" ? stallEndOf(name) : undefined,
      describe: (result) => `${verb} ${name}${result === undefined ? "" : `: ${show(result)}`}`,
      land,
    });
  }

  function write(
    name: string,
    bytes: Uint8Array,
    options: BlobWriteOptions | undefined,
    put: () => Promise<WriteOutcome>,
  ): Promise<WriteOutcome> {
    const { generation, batch_id: batchId } = options?.metadata ?? {};
    const version: Version | undefined = batchId ? [Number(generation), +batchId] : undefined;
    const output = isOutput(name) ? blobOutput(name, bytes, version) : undefined;
    if (output) world.check(() => checkers.sent([output], process.name));
    const land = async () => {
      const outcome = await put();
      if (outcome.kind === "conflict") {
        if (output) checkers.sinks.refused(output);
      } else if (output) {
        checkers.sinks.stored(output);
      } else {
        damage.delete(name);
        checkers.written(name, bytes, process.asWriter(), scheduler.nowMs);
      }
      return outcome;
    };
    return send("write", name, land, ({ kind }) => `${kind} (${digestOf(bytes)})`);
  }

  async function read(name: string, fromByte = 0) {
    const blob = isMissing(name) ? undefined : await store.read(name, fromByte);
    const harm = damage.get(name);
    if (!blob && !harm && name.includes("/log/")) world.count("writer met a cleaned-up segment");
    const bytes = blob && harm ? damagedRead(blob.bytes, fromByte, harm) : blob?.bytes;
    return blob && bytes && { bytes, etag: blob.etag, isDamaged: bytes !== blob.bytes };
  }

  function append(name: string, bytes: Uint8Array, atByte: number) {
    let record = "";
    const writer = process.asWriter();
    const land: Request<"appended" | "overtaken" | "missing">["land"] = async (fault) => {
      record = "";
      const outcome = isMissing(name) ? "missing" : await store.append(name, bytes, atByte);
      if (outcome === "overtaken") checkers.overtaken(name, bytes, writer);
      if (outcome !== "appended") return outcome;
      const { shard, kind, head } = checkers.appended(name, bytes, writer);
      record = `${kind} record ${head.recordNumber}, batch ${head.batchId}, at ${head.position}`;
      if (fault === "lost response") process.unconfirmed.add(`${shard.label}/${head.batchId}`);
      if (fault === "request that lands after it failed") {
        world.count("append landed after its writer gave up");
      }
      return outcome;
    };
    return send("append", name, land, (outcome) => `${outcome} ${record} (${digestOf(bytes)})`);
  }

  async function listAtOnce(prefix: string): Promise<BlobInfo[]> {
    const blobs: BlobInfo[] = [];
    for await (const blob of store.list(prefix)) blobs.push(blob);
    return blobs;
  }

  return {
    async read(name, fromByte) {
      const land = () => read(name, fromByte);
      const blob = await send("read", name, land, (found) => `${found?.bytes.length} bytes`);
      // Only the answer that arrives counts: a repeated request may have had another.
      process.reads?.push({ name, isDamaged: blob?.isDamaged ?? false });
      if (name === "sim/manifest" && blob && !blob.isDamaged) {
        process.manifests.read(manifestIn(blob.bytes));
      }
      return blob;
    },
    stat: (name) =>
      send(
        "stat",
        name,
        async () => (isMissing(name) ? undefined : store.stat(name)),
        (info) => info?.size,
      ),
    async *list(prefix) {
      yield* await send(
        "list",
        prefix,
        () => listAtOnce(prefix),
        ({ length }) => length,
      );
    },
    create: (name, bytes, options) =>
      write(name, bytes, options, () => store.create(name, bytes, options)),
    replace: (name, bytes, etag, options) =>
      write(name, bytes, options, async () => {
        const outcome = await store.replace(name, bytes, etag, options);
        if (outcome.kind === "conflict" && name.endsWith("/checkpoint")) {
          world.count("checkpoint move lost a race");
        }
        return outcome;
      }),
    createAppendable: (name) =>
      send("start", name, async () => {
        checkers.log.segmentCreated(name);
        await store.createAppendable(name);
      }),
    append,
    delete: (name) =>
      send("delete", name, async () => {
        checkers.log.deleted(name);
        await store.delete(name);
      }),
    // The real service tells the time in whole seconds.
    serviceTimeMs: () =>
      send("stat", "the time", async () => Math.floor(scheduler.nowMs / 1000) * 1000),
  };
}
