import { createHash } from "node:crypto";
import { invalidPipeline } from "../../errors.js";
import type { BatchInfo } from "../../ports/sink.js";
import { isoText, memo } from "../../speed/memo.js";

/** With these, the longest path stays within the service's 1,024 characters and 254 segments. */
const MAX_PREFIX_LENGTH = 256;
const MAX_NAME_LENGTH = 128;

export type PartitionBy = "day" | "hour" | "none";

/** Gives the prefix with a closing slash, or empty text. It is used as written, or refused. */
export function checkPrefix(prefix: unknown, where: string): string {
  if (prefix === "") return "";
  if (typeof prefix === "string" && prefix.length <= MAX_PREFIX_LENGTH) {
    const folders = prefix.replace(/\/$/, "").split("/");
    const isLegal = (folder: string): boolean => !/^$|\.$|[\\\p{Cc}\p{Cs}]/u.test(folder);
    if (folders.every(isLegal)) return `${folders.join("/")}/`;
  }
  throw invalidPipeline(
    where,
    `give up to ${MAX_PREFIX_LENGTH} characters of folders, such as "raw/flights". A folder's ` +
      "name cannot be empty, end in a period, or hold a backslash or a control character.",
  );
}

/** Not Hive's `date=…`: query engines would let that hide a row's own field of that name. */
export function dateFolder(timeMs: number, partitionBy: PartitionBy): string {
  if (partitionBy === "none") return "";
  const [day, time = ""] = isoText(timeMs).split("T");
  return partitionBy === "day" ? `${day}/` : `${day}/${time.slice(0, 2)}/`;
}

export function sinkFolder({ pipeline, sink }: BatchInfo): string {
  return `${escapeName(pipeline)}/${escapeName(sink)}/`;
}

export function shardName({ stage, partition }: BatchInfo): string {
  return `${escapeName(stage)}-${escapeName(partition).padStart(4, "0")}`;
}

export function batchName(batch: BatchInfo): string {
  const generation = String(batch.generation).padStart(16, "0");
  return `${shardName(batch)}-${generation}-${String(batch.batchId).padStart(12, "0")}`;
}

/**
 * Different names give different text, which is safe in a URL and as a file name. The colon of a
 * default sink name becomes a period, and other bytes become `~XX`. So does a leading underscore,
 * which would hide the file from Spark.
 */
const escapeName = memo((name: string): string => {
  const text = name.replace(/((?<=\w):(?=\w))|^_|[^\w-]/gu, (character, innerColon) =>
    innerColon ? "." : Buffer.from(character).toString("hex").toUpperCase().replace(/../g, "~$&"),
  );
  if (text.length <= MAX_NAME_LENGTH) return text;
  const hash = createHash("sha256").update(text).digest("hex").slice(0, 32);
  return `${text.slice(0, MAX_NAME_LENGTH - 34)}~h${hash}`;
});
