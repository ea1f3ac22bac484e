import type { FileRecord, InputFileOptions } from "../../formats/files/input-file.js";
import type { SourceSettings } from "../../pipeline/nodes.js";
import type { MemoryHub } from "../../testing/memory-hub.js";
import { partitionForKey } from "../../values/partition-hash.js";
import { nameOfFile, readRecords } from "../input-files.js";
import { type PartitionKeyField, readJsonBody } from "../partition-key.js";

/** However large the batches are meant to be, no more than this is read ahead. */
const MAX_ROUND_EVENTS = 100_000;
const MAX_ROUND_BYTES = 32 * 1024 * 1024;

type FileOptions = Omit<InputFileOptions, "name">;

/** Where in the files an event was. There is one for each event of the round. */
export interface Place {
  readonly file: string;
  readonly line: number;
  /** Counts from 1. Given only where a line holds several records, as in minified JSON. */
  readonly record?: number;
}

interface Chunk {
  readonly file: string;
  readonly records: readonly FileRecord[];
  /** How many of the file's records came before these. */
  readonly before: number;
}

/** Moves one hub's files into the hub, a round at a time. */
export class Feed {
  events = 0;
  readonly #chunks: AsyncIterator<Chunk, void>;
  #chunk: Chunk = { file: "", records: [], before: 0 };
  #taken = 0;
  /** By partition. Every stage is done with a round before the next, so only one is kept. */
  #round = new Map<string, { firstSequenceNumber: number; places: Place[] }>();

  constructor(
    readonly source: SourceSettings,
    private readonly hub: MemoryHub,
    paths: readonly string[],
    options: FileOptions,
    private readonly keys: PartitionKeyField | undefined,
  ) {
    this.#chunks = chunksOf(paths, optionsFor(source, options));
  }

  /**
   * Adds a full round, so that batches are the same however slowly the input comes. False once
   * the input has ended.
   */
  async fill(maxEvents: number, enqueuedAtMs: () => number): Promise<boolean> {
    const { partitions } = this.hub;
    const readBody = this.source.format === "csv" ? this.source.readBody : readJsonBody;
    const until = this.events + Math.min(maxEvents, MAX_ROUND_EVENTS);
    this.#round = new Map();
    for (let bytes = 0; this.events < until && bytes < MAX_ROUND_BYTES; this.events++) {
      if (this.#taken === this.#chunk.records.length) {
        const next = await this.#chunks.next();
        if (next.done) return false;
        this.#chunk = next.value;
        this.#taken = 0;
      }
      const place = placeIn(this.#chunk, this.#taken);
      const { body } = this.#chunk.records[this.#taken++] as FileRecord;
      const partitionKey = this.keys?.keyOf(body, readBody);
      const index =
        partitionKey === undefined
          ? this.events % partitions.length
          : partitionForKey(partitionKey, partitions.length);
      const partition = partitions[index] as string;
      const event = { body, partitionKey: partitionKey || undefined, enqueuedAtMs: enqueuedAtMs() };
      const firstSequenceNumber = this.hub.append(partition, event).sequenceNumber;
      if (!this.#round.has(partition)) {
        this.#round.set(partition, { firstSequenceNumber, places: [] });
      }
      this.#round.get(partition)?.places.push(place);
      bytes += body.length;
    }
    return true;
  }

  placeOf(partition: string, sequenceNumber: number): Place | undefined {
    const round = this.#round.get(partition);
    return round?.places[sequenceNumber - round.firstSequenceNumber];
  }
}

function placeIn({ file, records, before }: Chunk, index: number): Place {
  const { line } = records[index] as FileRecord;
  const record = before + index + 1;
  const isShared = line < record || records[index + 1]?.line === line;
  return isShared ? { file, line, record } : { file, line };
}

async function* chunksOf(
  paths: readonly string[],
  options: FileOptions,
): AsyncGenerator<Chunk, void> {
  for (const path of paths) {
    let before = 0;
    for await (const records of readRecords(path, options)) {
      yield { file: nameOfFile(path), records, before };
      before += records.length;
    }
  }
}

/** A source that does not read JSON gets the file's own text. */
function optionsFor({ format, readBody }: SourceSettings, given: FileOptions): FileOptions {
  if (format === "json") return given;
  if (format === "csv") {
    return {
      ...given,
      format: given.format ?? "csv",
      csvSource: readBody.options.csv ?? {},
    };
  }
  // Read as UTF-8, bytes stay as they are. Guessing a code page would change them.
  const encoding = given.encoding ?? (format === "text" ? undefined : "utf-8");
  return { ...given, format: given.format ?? "lines", encoding };
}
