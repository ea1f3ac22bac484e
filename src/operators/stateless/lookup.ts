import { invalidPipeline, messageOf, OnceflowError } from "../../errors.js";
import type { Services } from "../../ports/services.js";
import type { Resource } from "../../ports/sink.js";
import { clone } from "../../values/clone.js";
import { hasNull, keyIdOf, withPlainNumbers } from "../../values/key.js";
import { onItems } from "../runtime/item.js";
import { type AnyCallback, notPromise, perItem, type Transform } from "./transform.js";

declare const rowType: unique symbol;

/**
 * Reference data for `lookup`: made by `tableReference` or `blobReference`. `Row` is what an event
 * finds, and `Missing` what it gets if there is nothing.
 */
export interface Reference<Row, Missing = undefined> {
  readonly [rowType]?: readonly [Row, Missing];
  /** Not part of the public interface. */
  readonly definition: unknown;
}

export interface ReferenceSource {
  readonly resource: Resource;
  /** An entry for each key id, from a cache while that is fresh. A throw is an outage. */
  rows(services: Services): Promise<ReadonlyMap<string, unknown>>;
  /** What an event of this time finds in its key's entry, or in none. Default: a copy of it. */
  readonly pick?: (entry: unknown, timeMs: number) => unknown;
}

export function referenceSourceOf(reference: Reference<unknown>, where: string): ReferenceSource {
  const source = reference?.definition as Partial<ReferenceSource> | undefined;
  if (typeof source?.rows === "function") return source as ReferenceSource;
  throw invalidPipeline(where, "expected tableReference(...) or blobReference(...).");
}

export function lookup(
  source: ReferenceSource,
  key: AnyCallback,
  combine: (event: unknown, row: unknown) => unknown,
): Transform {
  const keyOfItem = onItems(key);
  const { pick = (entry) => clone(entry) } = source;
  return async (input, step, evaluation) => {
    if (input.items.length === 0) return input;
    // Whatever is wrong with the reference data, the events are not to blame.
    const rows = await source.rows(evaluation.services).catch((cause: unknown) => {
      const { pipeline } = evaluation.batch;
      const problem = `pipeline "${pipeline}", step "${step}" has no reference data`;
      throw new OnceflowError("STEP_FAILED", `${problem}: ${messageOf(cause)}`, { cause });
    });
    return perItem((item, output) => {
      const id = keyIdOf(notPromise(keyOfItem(item)) ?? null);
      const entry = rows.has(id) ? rows.get(id) : rows.get(withPlainNumbers(id));
      const row = pick(hasNull(id) ? undefined : entry, item.timeMs);
      output.push(item.with(notPromise(combine(item.value, row))));
    })(input, step, evaluation);
  };
}
