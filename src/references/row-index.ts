import { messageOf, type OnceflowError } from "../errors.js";
import { listFields } from "../formats/field-names.js";
import { invalidInput } from "../formats/files/record.js";
import { notPromise } from "../operators/stateless/transform.js";
import { hasNull, keyIdOf } from "../values/key.js";
import type { ReferenceSettings } from "./reference.js";

/** Collects one load's rows by key. Any doubt about them fails the whole load. */
export class RowIndex {
  readonly #rows = new Map<string, unknown>();
  #bytes = 0;
  #keyless: { readonly row: unknown } | undefined;

  constructor(
    private readonly name: string,
    private readonly settings: ReferenceSettings,
  ) {}

  /** Counts towards the size limit. */
  charge(bytes: number): void {
    this.#bytes += bytes;
    if (this.#bytes > this.settings.maxBytes) throw tooLarge(this.name, this.settings);
  }

  /** `place` tells the user which row it is. As in SQL, a row with a null key matches nothing. */
  add(row: unknown, keyOf: () => unknown, place: string): void {
    let id: string;
    try {
      id = keyIdOf(notPromise(keyOf()) ?? null);
    } catch (error) {
      throw this.#problem(`${place} has no usable key: ${messageOf(error)}.`);
    }
    if (hasNull(id)) return void (this.#keyless ??= { row });
    if (this.#rows.has(id) && this.settings.onDuplicate === "fail") {
      throw this.#problem(
        `${place} has the key of an earlier row. Remove one of them, give a key that tells them ` +
          'apart, or set onDuplicate: "last".',
      );
    }
    this.#rows.set(id, row);
  }

  finish(): ReadonlyMap<string, unknown> {
    if (this.#rows.size > 0) return this.#rows;
    if (this.#keyless) {
      const fields = listFields(this.#keyless.row) ?? "none";
      throw this.#problem(`no row has a key. Check the key option against the fields: ${fields}.`);
    }
    if (this.settings.allowEmpty) return this.#rows;
    throw this.#problem("there are no rows. Check the name, or set allowEmpty: true.");
  }

  #problem(problem: string): OnceflowError {
    return invalidInput(this.name, undefined, problem);
  }
}

export function tooLarge(name: string, { maxBytes }: ReferenceSettings): OnceflowError {
  return invalidInput(
    name,
    undefined,
    `it is over the limit of ${maxBytes} bytes. Raise maxBytes if every instance has the memory, ` +
      "or fetch single rows in mapAsync.",
  );
}
