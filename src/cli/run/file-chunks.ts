import { open, stat } from "node:fs/promises";
import { isContainer } from "../../formats/avro/container.js";
import type { FileRecord, InputFileOptions } from "../../formats/files/input-file.js";
import { nameOfFile, readRecords, STANDARD_INPUT } from "../input-files.js";

export type FileOptions = Omit<InputFileOptions, "name">;

export interface Chunk {
  readonly file: string;
  readonly records: readonly FileRecord[];
  /** How many of the file's records came before these. */
  readonly before: number;
}

/** One of Capture's files, with the records that have been read from it but not handed on. */
interface CaptureFile {
  readonly chunks: AsyncGenerator<Chunk, void>;
  nextMs: number;
  inHand?: Chunk | undefined;
}

/** A hub's files in order. Capture writes each partition apart, so its files are merged by time. */
export async function* chunksOf(
  paths: readonly string[],
  options: FileOptions,
): AsyncGenerator<Chunk, void> {
  const captured = paths.length > 1 ? await captureFiles(paths, options) : undefined;
  if (captured) return yield* merged(captured);
  for (const path of paths) yield* chunksOfFile(path, options);
}

async function* chunksOfFile(path: string, options: FileOptions): AsyncGenerator<Chunk, void> {
  let before = 0;
  for await (const records of readRecords(path, options)) {
    yield { file: nameOfFile(path), records, before };
    before += records.length;
  }
}

/** Undefined unless all are Capture's. Empty ones are left out, and none is left open. */
async function captureFiles(
  paths: readonly string[],
  options: FileOptions,
): Promise<CaptureFile[] | undefined> {
  const files: CaptureFile[] = [];
  for (const path of paths) {
    if (!(await isAvroOnDisk(path))) return undefined;
    for await (const [first] of readRecords(path, { ...options, notice: undefined })) {
      if (!first?.captured) return undefined;
      files.push({ chunks: chunksOfFile(path, options), nextMs: first.captured.enqueuedAtMs });
      break;
    }
  }
  return files;
}

/** A pipe can be read only once. */
async function isAvroOnDisk(path: string): Promise<boolean> {
  if (path === STANDARD_INPUT || !(await stat(path)).isFile()) return false;
  const file = await open(path);
  try {
    return isContainer((await file.read(Buffer.alloc(4))).buffer);
  } finally {
    await file.close();
  }
}

/** A file is opened only when its turn comes, so about one is open for each partition. */
async function* merged(all: readonly CaptureFile[]): AsyncGenerator<Chunk, void> {
  // The earliest is last. Of files that tie, the one that was given or begun first leads.
  const files = all.toSorted((a, b) => a.nextMs - b.nextMs).reverse();
  const timeOf = (record: FileRecord | undefined): number => record?.captured?.enqueuedAtMs ?? 0;
  for (let file = files.pop(); file; file = files.pop()) {
    const chunk = file.inHand ?? (await file.chunks.next()).value;
    if (!chunk) continue;
    const untilMs = files.at(-1)?.nextMs ?? Infinity;
    const cut = chunk.records.findIndex((record) => timeOf(record) > untilMs);
    if (cut !== 0) yield cut < 0 ? chunk : { ...chunk, records: chunk.records.slice(0, cut) };
    file.inHand =
      cut < 0
        ? undefined
        : { ...chunk, records: chunk.records.slice(cut), before: chunk.before + cut };
    if (cut >= 0) file.nextMs = timeOf(chunk.records[cut]);
    const { nextMs } = file;
    files.splice(files.findLastIndex((other) => other.nextMs >= nextMs) + 1, 0, file);
  }
}
