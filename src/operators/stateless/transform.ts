import { isPermanent, messageOf, OnceflowError, Refusal } from "../../errors.js";
import { describeType } from "../../values/describe.js";
import { keyIdOf } from "../../values/key.js";
import type { EventMetadata } from "../../values/metadata.js";
import type { Evaluation } from "../runtime/evaluation.js";
import { type Flow, withItems } from "../runtime/flow.js";
import { type Item, onItems } from "../runtime/item.js";

/** A step that keeps no state. */
export type Transform = (input: Flow, step: string, evaluation: Evaluation) => Flow | Promise<Flow>;

export type AnyCallback = (event: unknown, metadata: EventMetadata) => unknown;

/** `each` adds a record's results to `output`, and throws, if at all, before it has added any. */
export function perItem(each: (item: Item, output: Item[]) => void): Transform {
  return async (input, step, evaluation) => {
    const { gauge } = evaluation;
    const { items } = input;
    const output: Item[] = [];
    for (let index = 0, counted = 0; index < items.length; index++) {
      const item = items[index] as Item;
      if (gauge.take(item.slot)) await gauge.rest();
      try {
        each(item, output);
      } catch (error) {
        evaluation.refuse(step, item, error);
      }
      while (counted < output.length) gauge.add((output[counted++] as Item).value);
    }
    return withItems(input, output);
  };
}

export function map(callback: AnyCallback): Transform {
  const call = onItems(callback);
  return perItem((item, output) => output.push(item.with(notPromise(call(item)))));
}

export function filter(callback: AnyCallback): Transform {
  const call = onItems(callback);
  return perItem((item, output) => notPromise(call(item)) && output.push(item));
}

export function flatMap(callback: AnyCallback): Transform {
  const call = onItems(callback);
  return perItem((item, output) => {
    rowsOf(call(item)).forEach((value, index) => output.push(item.branch(index, value)));
  });
}

export function keyBy(callback: AnyCallback): Transform {
  const call = onItems(callback);
  return perItem((item, output) => {
    const keyed = item.with(item.value);
    keyed.keyId = keyIdOf(notPromise(call(item)));
    output.push(keyed);
  });
}

/** For the rows of a step that took a whole stream as one group. */
export const withoutKey: Transform = perItem((item, output) => {
  const row = { ...(item.value as { key?: unknown }) };
  delete row.key;
  output.push(item.with(row));
});

/** Text is iterable too, but nobody means one row per character. */
export function rowsOf(result: unknown): unknown[] {
  if (
    typeof notPromise(result) === "object" &&
    result !== null &&
    Symbol.iterator in (result as object)
  ) {
    return Array.from(result as Iterable<unknown>);
  }
  throw new Refusal("BAD_VALUE", `the callback gave ${describeType(result)}, not an array of rows`);
}

export function notPromise(result: unknown): unknown {
  if (!(result instanceof Promise)) return result;
  // Nobody will await it, and an unhandled rejection would end the process.
  result.catch(() => undefined);
  throw new Refusal("BAD_VALUE", "the callback gave a promise. Do asynchronous work in mapAsync");
}

/**
 * An asynchronous failure is an outage unless it says otherwise, and the batch is tried again.
 * `uid` names the record that it failed on, if that is known.
 */
export function throwIfOutage(
  error: unknown,
  step: string,
  { batch }: Evaluation,
  uid?: string,
): void {
  if (isPermanent(error)) return;
  const [event, skip] = uid
    ? [`the event ${uid}`, `, or run \`onceflow skip --event\``]
    : ["the event", ""];
  throw new OnceflowError(
    "STEP_FAILED",
    `${batch.pipeline}/${batch.stage}/${batch.partition}, step "${step}": ${messageOf(error)}. ` +
      `This is taken for an outage and will be retried. If ${event} itself is at fault, throw ` +
      `PermanentError to make it a dead letter${skip}.`,
    { cause: error },
  );
}
