import { messageOf, type OnceflowError } from "../errors.js";
import { listFields } from "../formats/field-names.js";
import { invalidInput } from "../formats/files/record.js";
import { notPromise } from "../operators/stateless/transform.js";
import { clone } from "../values/clone.js";
import { hasNull, keyIdOf } from "../values/key.js";
import type { ReferenceSettings } from "./reference.js";
import { RowSet } from "./row-set.js";
import { entryAt, type Versions, versionsOf } from "./versions.js";

const DAY_MS = 86_400_000;

/** Collects one load's rows by key. Any doubt about them fails the whole load. */
export class RowIndex {
  readonly #rows = new Map<string, unknown>();
  /** Under `validFrom`, until the load ends. */
  readonly #dated = new Map<string, Map<number, unknown>>();
  #bytes = 0;
  #hasDoubted = false;
  #keyless: { readonly row: unknown } | undefined;

  constructor(
    private readonly name: string,
    private readonly settings: ReferenceSettings,
    private readonly notice: (message: string) => void,
  ) {}

  /** Counts towards the size limit. */
  charge(bytes: number): void {
    this.#bytes += bytes;
    if (this.#bytes > this.settings.maxBytes) throw tooLarge(this.name, this.settings);
  }

  /** `place` tells the user which row it is. As in SQL, a row with a null key matches nothing. */
  add(row: unknown, keyOf: () => unknown, place: string, validFromOf?: () => unknown): void {
    let id: string;
    try {
      id = keyIdOf(notPromise(keyOf()) ?? null);
    } catch (error) {
      throw this.#problem(`${place} has no usable key: ${messageOf(error)}.`);
    }
    if (hasNull(id)) return void (this.#keyless ??= { row });
    const { readTime } = this.settings;
    if (readTime === undefined) return this.#put(this.#rows, id, row, place);

    let fromMs: number;
    try {
      const given = notPromise(validFromOf?.());
      fromMs = readTime(given);
      if (!(given instanceof Date)) this.#doubt(fromMs, place);
    } catch (error) {
      throw this.#problem(`${place} has no usable validFrom: ${messageOf(error)}.`);
    }
    const byTime = this.#dated.get(id) ?? new Map<number, unknown>();
    this.#dated.set(id, byTime);
    this.#put(byTime, fromMs, row, place);
  }

  finish(): ReadonlyMap<string, unknown> {
    for (const [id, byTime] of this.#dated) this.#rows.set(id, versionsOf(byTime));
    if (this.#rows.size > 0) return this.#rows;
    if (this.#keyless) {
      const fields = listFields(this.#keyless.row) ?? "none";
      throw this.#problem(`no row has a key. Check the key option against the fields: ${fields}.`);
    }
    if (this.settings.allowEmpty) return this.#rows;
    throw this.#problem("there are no rows. Check the name, or set allowEmpty: true.");
  }

  #put<Id>(entries: Map<Id, unknown>, id: Id, row: unknown, place: string): void {
    const { onDuplicate, readTime } = this.settings;
    if (onDuplicate === "fail" && entries.has(id)) {
      throw this.#problem(
        `${place} has the key${readTime ? " and validFrom" : ""} of an earlier row. Remove one of ` +
          'them, give a key that tells them apart, or set onDuplicate: "last" or "all".',
      );
    }
    if (onDuplicate !== "all") entries.set(id, row);
    else entries.set(id, ((entries.get(id) as RowSet | undefined) ?? new RowSet()).add(row));
  }

  /** Were years or days taken for milliseconds, every event would find its key's last row. */
  #doubt(fromMs: number, place: string): void {
    if (fromMs <= 0 || fromMs >= DAY_MS || this.settings.hasTimeFormat || this.#hasDoubted) return;
    this.#hasDoubted = true;
    this.notice(
      `${this.name}: the validFrom of ${place} was read as ${fromMs} ms after 1970 began. If it ` +
        "is a year or a count of days, give a Date or set timeFormat.",
    );
  }

  #problem(problem: string): OnceflowError {
    return invalidInput(this.name, undefined, problem);
  }
}

/** How an event finds its row or rows in an entry of a `RowIndex` with these settings. */
export function pickerFor({ onDuplicate, readTime }: ReferenceSettings) {
  return (stored: unknown, timeMs: number): unknown => {
    const entry = readTime && stored ? entryAt(stored as Versions, timeMs) : stored;
    return onDuplicate === "all" ? ((entry as RowSet | undefined)?.lend() ?? []) : clone(entry);
  };
}

export function tooLarge(name: string, { maxBytes }: ReferenceSettings): OnceflowError {
  return invalidInput(
    name,
    undefined,
    `it is over the limit of ${maxBytes} bytes. Raise maxBytes if every instance has the memory, ` +
      "or fetch single rows in mapAsync.",
  );
}
