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
export function perItem(
  each: (item: Item, output: Item[]) => void,
): (...args: Parameters<Transform>) => Flow {
  return (input, step, evaluation) => {
    const output: Item[] = [];
    for (const item of input.items) {
      try {
        each(item, output);
      } catch (error) {
        evaluation.refuse(step, item, error);
      }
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

/** An asynchronous failure is an outage unless it says otherwise: the whole batch is tried again. */
export function throwIfOutage(error: unknown, step: string, { batch }: Evaluation): void {
  if (isPermanent(error)) return;
  throw new OnceflowError(
    "STEP_FAILED",
    `${batch.pipeline}/${batch.stage}/${batch.partition}, step "${step}": ${messageOf(error)}. ` +
      "This is taken for an outage and will be retried. If the event itself is at fault, throw " +
      "PermanentError to make it a dead letter.",
    { cause: error },
  );
}
