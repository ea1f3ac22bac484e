import { expandBody } from "../../formats/body.js";
import { decodeBody, encodingNamed } from "../../formats/encoding.js";
import { fieldsOfSchema } from "../../formats/fields/schema-fields.js";
import type { FileRecord } from "../../formats/files/input-file.js";
import type { SourceSettings } from "../../pipeline/nodes.js";
import type { MemoryHub } from "../../testing/memory-hub.js";
import { partitionForKey } from "../../values/partition-hash.js";
import { capturedKeyOf, type PartitionKeyField } from "../partition-key.js";
import { type Chunk, chunksOf, type FileOptions } from "./file-chunks.js";

/** However large the batches are meant to be, no more than this is read ahead. */
const MAX_ROUND_EVENTS = 100_000;
const MAX_ROUND_BYTES = 32 * 1024 * 1024;

const UNORDERED =
  "a row's changes go to several partitions, so those that share a time lose their order. " +
  "Give --partition-key with the table's key.";
const RAISED =
  "captured events are not in order of time, so some get a later enqueued time than they had. " +
  "Give each of Capture's files its own --input, or read the property capturedTime in eventTime.";

/** Where in the files an event was. There is one for each event of the round. */
export interface Place {
  readonly file: string;
  readonly line: number;
  /** Counts from 1. Given only where a line holds several records, as in minified JSON. */
  readonly record?: number;
}

/** Moves one hub's files into the hub, a round at a time. */
export class Feed {
  events = 0;
  readonly #chunks: AsyncIterator<Chunk, void>;
  #chunk: Chunk = { file: "", records: [], before: 0 };
  #taken = 0;
  readonly #told = new Set<string>();
  /** By partition. Every stage is done with a round before the next, so only one is kept. */
  #round = new Map<string, { firstSequenceNumber: number; places: Place[] }>();

  constructor(
    readonly source: SourceSettings,
    private readonly hub: MemoryHub,
    paths: readonly string[],
    private readonly options: FileOptions,
    private readonly keys: PartitionKeyField | undefined,
    /** The source's own. It applies to captured bodies, which the file reader leaves as they are. */
    private readonly encoding: string | undefined,
  ) {
    this.#chunks = chunksOf(paths, optionsFor(source, options));
  }

  /**
   * Adds a full round, so that batches are the same however slowly the input comes. False once
   * the input has ended.
   */
  async fill(maxEvents: number, enqueuedAtMs: () => number): Promise<boolean> {
    const { partitions } = this.hub;
    const { readBody } = this.source;
    const hasChanges = readBody.options.format === "debezium";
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
      const record = this.#chunk.records[this.#taken++] as FileRecord;
      const { captured } = record;
      const body = captured ? this.#asUtf8(record.body) : record.body;
      const partitionKey = this.keys ? this.keys.keyOf(body, readBody) : capturedKeyOf(record);
      if (hasChanges && partitionKey === undefined && partitions.length > 1) this.#tell(UNORDERED);
      const index =
        partitionKey === undefined
          ? this.events % partitions.length
          : partitionForKey(partitionKey, partitions.length);
      const partition = partitions[index] as string;
      const event = captured
        ? { ...captured, body }
        : { body, partitionKey: partitionKey || undefined, enqueuedAtMs: enqueuedAtMs() };
      const stored = this.hub.append(partition, event);
      if (captured && stored.enqueuedAtMs > captured.enqueuedAtMs) this.#tell(RAISED);
      const firstSequenceNumber = stored.sequenceNumber;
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

  #asUtf8(body: Uint8Array): Uint8Array {
    if (this.encoding === undefined) return body;
    try {
      const bytes = expandBody(body, this.source.readBody.options);
      return Buffer.from(decodeBody(bytes, encodingNamed(this.encoding)));
    } catch {
      // The source makes a dead letter of it.
      return body;
    }
  }

  #tell(problem: string): void {
    if (!this.#told.has(problem)) this.options.notice?.(`Hub "${this.source.hub}": ${problem}`);
    this.#told.add(problem);
  }
}

function placeIn({ file, records, before }: Chunk, index: number): Place {
  const { line } = records[index] as FileRecord;
  const record = before + index + 1;
  const isShared = line < record || records[index + 1]?.line === line;
  return isShared ? { file, line, record } : { file, line };
}

/** A source that does not read JSON gets the file's own text. */
function optionsFor({ format, readBody }: SourceSettings, given: FileOptions): FileOptions {
  const { schema, decimals } = readBody.options;
  if (format === "json") {
    return { ...given, schemaFields: fieldsOfSchema(schema), decimals: decimals || undefined };
  }
  if (format === "csv") {
    return {
      ...given,
      format: given.format ?? "csv",
      csvSource: readBody.options.csv ?? {},
    };
  }
  // Read as UTF-8, bytes stay as they are. Guessing a code page would change them.
  const encoding = given.encoding ?? (format === "text" ? undefined : "utf-8");
  return { ...given, format: given.format ?? "lines", encoding, keepAvro: format !== "text" };
}
