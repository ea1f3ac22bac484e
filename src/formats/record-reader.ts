import type { StandardSchemaV1 } from "@standard-schema/spec";
import { invalidPipeline, Refusal } from "../errors.js";
import { createAvroReader } from "./avro/body.js";
import { type BodyOptions, DEFAULT_LIMITS, tooManyRecords } from "./body-options.js";
import { createCsvReader } from "./csv/body.js";
import { type Change, readChanges } from "./debezium/changes.js";
import { decodeBody, encodingNamed } from "./encoding.js";
import { FieldTree } from "./fields/field-tree.js";
import { nearMissWatch } from "./fields/near-misses.js";
import { fieldsOfSchema } from "./fields/schema-fields.js";
import { type FieldRules, LOST_DIGITS, Shaper } from "./fields/shape.js";
import { type JsonSettings, readJsonRecords } from "./json/body.js";
import { roundingWatch } from "./json/long-numbers.js";
import { parseJson } from "./json/parse.js";
import { readInRuns, type RunLimits } from "./json/runs.js";
import { Notices } from "./notices.js";

export interface ReaderOptions extends BodyOptions {
  readonly schema?: StandardSchemaV1 | undefined;
}

/** Turns the expanded bodies of one source into records: by its format, then by its field options. */
export class RecordReader {
  readonly notices: Notices;
  readonly #options: ReaderOptions;
  readonly #encoding: string | undefined;
  readonly #rules: FieldRules;
  readonly #shaper: Shaper;
  readonly #hasFieldOptions: boolean;
  readonly #json: JsonSettings;
  readonly #exactJson: JsonSettings;
  /** Undefined if its bodies cannot be read in runs. */
  readonly #runs: RunLimits | undefined;
  readonly #hasRoundedNumber = roundingWatch();
  readonly #readAvro: ((bytes: Uint8Array) => unknown[]) | undefined;
  // These wait for the first body, since describing a schema would slow every start.
  #readCsv: ((text: string) => unknown[]) | undefined;
  #watch: ((record: unknown) => void) | undefined;

  constructor(options: ReaderOptions, where: string) {
    const { format = "json", envelope, ignoreCase, parseJson: json, decimals } = options;
    const { maxDepth = DEFAULT_LIMITS.maxDepth, maxRecords = DEFAULT_LIMITS.maxRecords } = options;
    this.#options = options;
    this.#encoding = options.encoding === undefined ? undefined : encodingNamed(options.encoding);
    this.notices = new Notices(where);
    this.#json = {
      ...{ envelope, maxDepth, maxRecords, notices: this.notices, keepsDigits: false },
      ignoresCase: Boolean(ignoreCase),
      parsesAgain: Boolean(json),
      keepsGoodRecords: options.keepGoodRecords === true,
    };
    this.#exactJson = { ...this.#json, keepsDigits: true };
    this.#rules = {
      spellings: ignoreCase === true ? spellingsOfSchema(options, where) : treeOf(ignoreCase),
      decimals: treeOf(decimals),
      json: treeOf(json),
      areAllDecimals: decimals === true,
      isAllJson: json === true,
      maxDepth,
      parse: (text, levelsLeft) => parseJson(text, this.#settingsFor(text), levelsLeft),
    };
    this.#shaper = new Shaper(this.#rules, this.notices);
    this.#hasFieldOptions = Boolean(ignoreCase || json || decimals);
    this.#readAvro = format === "avro" ? createAvroReader(options, where) : undefined;

    const isUtf8 = (this.#encoding ?? "utf-8") === "utf-8";
    if (format === "json" && envelope === undefined && isUtf8 && !this.#hasFieldOptions) {
      const { maxBodyBytes = DEFAULT_LIMITS.maxBodyBytes } = options;
      const needsCare = (text: string): boolean => this.#settingsFor(text).keepsDigits;
      this.#runs = { maxDepth, maxBodyBytes, needsCare };
    }
  }

  read(bytes: Uint8Array): unknown[] {
    const { format = "json" } = this.#options;
    // A copy, so that no callback can change the bytes that the log and dead letters keep.
    if (format === "binary") return [Buffer.from(bytes)];
    if (this.#readAvro) return this.#finish(this.#readAvro(bytes), true);
    const text = decodeBody(bytes, this.#encoding);
    if (format === "text") return [text];
    if (format === "csv") return this.#finish((this.#readCsv ??= this.#csvReader())(text), true);
    const settings = this.#settingsFor(text);
    if (format === "debezium") return this.#finishChanges(readChanges(text, settings));
    const needsShaping = this.#hasFieldOptions || settings.keepsDigits;
    return this.#finish(readJsonRecords(text, settings), needsShaping);
  }

  readTogether(events: readonly { readonly body: Uint8Array }[]): (object | undefined)[] {
    const records = this.#runs ? readInRuns(events, this.#runs) : [];
    for (const record of records) if (record) this.#see(record);
    return records;
  }

  /** Keeping digits is slow, so unasked it is done only to name a field that is being rounded. */
  #settingsFor(text: string): JsonSettings {
    if (this.#options.decimals || this.#options.parseJson) return this.#exactJson;
    const { notices } = this;
    const isWatching = notices.logger !== undefined && !notices.hasTold(LOST_DIGITS);
    return isWatching && this.#hasRoundedNumber(text) ? this.#exactJson : this.#json;
  }

  #finish(records: unknown[], needsShaping: boolean): unknown[] {
    if (records.length > this.#json.maxRecords) throw tooManyRecords(this.#json.maxRecords);
    const shaped = needsShaping ? records.map((record) => this.#shape(record)) : records;
    for (const record of shaped) this.#see(record);
    return shaped;
  }

  #finishChanges(changes: (Change | Refusal)[]): unknown[] {
    const rows = changes.map((change) => (change instanceof Refusal ? change : change.row));
    return this.#finish(rows, true).map((row, index) =>
      row instanceof Refusal ? row : { ...changes[index], row },
    );
  }

  /** As with a schema, a record that does not suit an option is refused by itself. */
  #shape(record: unknown): unknown {
    try {
      return this.#shaper.shape(record);
    } catch (error) {
      if (error instanceof Refusal) return error;
      throw error;
    }
  }

  #see(record: unknown): void {
    if (this.notices.logger === undefined) return;
    if (this.#watch === undefined) {
      const named = [this.#rules.decimals, this.#rules.json].filter((tree) => tree !== undefined);
      this.#watch = nearMissWatch(this.notices, fieldsOfSchema(this.#options.schema), named);
    }
    this.#watch(record);
  }

  #csvReader(): (text: string) => unknown[] {
    const { csv, schema } = this.#options;
    const { maxRecords, keepsGoodRecords, notices } = this.#json;
    const decimals = this.#rules.areAllDecimals ? "all" : this.#rules.decimals;
    const schemaFields = fieldsOfSchema(schema);
    return createCsvReader({ csv, maxRecords, keepsGoodRecords, notices, decimals, schemaFields });
  }
}

function treeOf(paths: boolean | readonly string[] | undefined): FieldTree | undefined {
  return typeof paths === "object" ? FieldTree.ofPaths(paths) : undefined;
}

function spellingsOfSchema({ schema }: ReaderOptions, where: string): FieldTree {
  const fields = fieldsOfSchema(schema);
  if (fields) return fields;
  throw invalidPipeline(
    where,
    "ignoreCase: true takes the fields' names from a schema that can list them, such as zod 4's. " +
      'Give one, or list the names as your code spells them, as in ignoreCase: ["durationMs"].',
  );
}
