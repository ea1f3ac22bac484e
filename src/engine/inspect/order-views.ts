// How the steps that put events in order lay out their cells.
import { messageOf } from "../../errors.js";
import { eventPages } from "../../operators/order/held-event.js";
import { isWindowBucket, KeyWindow, WINDOWS } from "../../operators/order/key-window.js";
import { EARLIER, type EarlierEvent } from "../../operators/order/lag.js";
import { Partials } from "../../operators/order/partials.js";
import { StepState } from "../../operators/runtime/step-state.js";
import { dateOf, type Shown, type StepView } from "./step-view.js";

/** `fieldsOf` says what the step can show of an event that waits. */
function showing(fieldsOf: (held: never) => object): StepView["show"] {
  return (data, definition) => {
    const partials = definition?.aggregates && new Partials(definition.aggregates);

    function windowOf(keyId: string): object {
      const row: Record<string, unknown> = { holds: "window" };
      try {
        // What it writes goes to an overlay, which is thrown away.
        if (partials) new KeyWindow(new StepState("", data), partials, keyId).fill(row);
      } catch (error) {
        row.error = messageOf(error);
      }
      return row;
    }

    return ({ bucket, name, read }): Shown[] => {
      if (bucket === WINDOWS) return [[name, () => windowOf(name)]];
      if (isWindowBucket(bucket)) return [];
      if (bucket === EARLIER) {
        return read<EarlierEvent[]>().map(([timeMs, , event]) => {
          return [name, () => ({ holds: "earlier", time: dateOf(timeMs), event })];
        });
      }
      return eventPages<never>()
        .unpack(read())
        .map(({ keyId, timeMs, held }) => {
          return [keyId, () => ({ holds: "waiting", time: dateOf(timeMs), ...fieldsOf(held) })];
        });
    };
  };
}

export const ORDER_VIEWS: StepView[] = [
  { name: "inOrder", layout: /^inOrder$/, show: showing((event: unknown) => ({ event })) },
  { name: "lag", layout: /^lag$/, show: showing(([event]: [unknown]) => ({ event })) },
  { name: "trailing", layout: /^trailing$/, show: showing(([event]: [unknown]) => ({ event })) },
  // It keeps only each event's accumulators.
  { name: "a sliding window", layout: /^aggregate over sliding\(/, show: showing(() => ({})) },
];
