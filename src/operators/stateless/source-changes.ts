import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { Change } from "../../formats/debezium/changes.js";
import { isPlainObject } from "../../formats/field-names.js";
import type { SourceSettings } from "../../pipeline/nodes.js";
import type { Logger } from "../../ports/services.js";
import type { Item } from "../runtime/item.js";
import { type Stamper, stamperFor } from "./source-time.js";

const DAY_MS = 86_400_000;

/** The schemas whose reshaping a delete has missed, and been told of. */
const told = new WeakSet<object>();

/** Makes the records of a change feed, which have times of their own and may be deletes. */
export class ChangeStamper {
  readonly #byCallback: Stamper | undefined;
  readonly #byChange: Stamper;
  #time = new Date(0);

  constructor(
    private readonly source: SourceSettings,
    private readonly logger: Logger,
  ) {
    this.#byCallback = source.eventTime && stamperFor(source, logger);
    this.#byChange = stamperFor({ ...source, eventTime: () => this.#time }, logger);
  }

  stamp(change: Change, ...record: Parameters<Stamper>): Item {
    const item = change.isDelete ? this.#datedDelete(record) : this.#byCallback?.(...record);
    return Object.assign(item ?? this.#datedByChange(change, record), {
      isDeleteEvent: change.isDelete,
    });
  }

  /**
   * A deleted row that the schema refused, since it may hold only its key. Each column that passes
   * by itself is still converted, so that the key is the same as in the row's other changes.
   */
  partlyChecked(row: unknown): unknown {
    const schema = this.source.schema as StandardSchemaV1 & ObjectSchema;
    const columns = schema.shape ?? schema.entries;
    if (!isPlainObject(row) || !columns) {
      if (!told.has(schema)) {
        this.logger.warn(
          `eventHub("${this.source.hub}"): a deleted row did not pass the schema, so it goes on ` +
            "as it came. If the schema changes a row's key, the delete will miss its row. " +
            "Make the other columns nullable, or reshape rows with map.",
        );
      }
      told.add(schema);
      return row;
    }
    const named = Object.entries(row).filter(([name]) => Object.hasOwn(columns, name));
    return Object.fromEntries(named.map(([name, cell]) => [name, converted(columns[name], cell)]));
  }

  /** Undefined if the time's column was left out, or holds the default of 1970 in some zone. */
  #datedDelete(record: Parameters<Stamper>): Item | undefined {
    try {
      const item = this.#byCallback?.(...record);
      return item && Math.abs(item.timeMs) >= DAY_MS ? item : undefined;
    } catch {
      return undefined;
    }
  }

  #datedByChange({ timeMs, finerNs }: Change, record: Parameters<Stamper>): Item {
    this.#time = new Date(timeMs ?? record[2].event.enqueuedAtMs);
    return Object.assign(this.#byChange(...record), { finerNs });
  }
}

/** Where zod and valibot keep the schemas of an object's fields. */
interface ObjectSchema {
  readonly shape?: Readonly<Record<string, StandardSchemaV1>>;
  readonly entries?: Readonly<Record<string, StandardSchemaV1>>;
}

function converted(schema: StandardSchemaV1 | undefined, cell: unknown): unknown {
  if (cell === null) return null;
  const checked = schema?.["~standard"].validate(cell);
  if (checked instanceof Promise) checked.catch(() => undefined);
  return checked && !(checked instanceof Promise) && !checked.issues ? checked.value : cell;
}
