import { isIndexBucket } from "../../log/step-data.js";
import { clone } from "../../values/clone.js";
import {
  anyLaterTime,
  type KeyedItem,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import { WaitingEvents, withHeld } from "./waiting-events.js";

/** Keeps each event until the watermark has passed it, when no earlier one can still be on time. */
export function inOrder(): StepDefinition {
  return {
    layout: "inOrder",
    columns: [],
    canRefuseLate: true,
    holdBackMs: 0,
    nextDueAfter: anyLaterTime,
    create: createInOrder,
    migrateCell: (old) =>
      isIndexBucket(old.bucket) ? old.value : withHeld(old.value, (event) => old.migrate(event)),
  };
}

function createInOrder(context: StepContext): Operator {
  const waiting = new WaitingEvents<unknown>(context);
  return {
    needs: (inputs, watermarkMs) => waiting.needsFor(inputs, watermarkMs),
    onItem: (item) => waiting.admit(item, copyOfEvent),
    onWatermark(watermarkMs) {
      // Each event brings later steps to its own time, so their timers fire among the events.
      while (waiting.firstMs < watermarkMs && context.mayFire(waiting.firstMs)) {
        const event = waiting.takeFirst();
        context.emit(event, event.held);
      }
    },
    onBatchEnd: () => waiting.store(),
    nextEmitMs: () => waiting.firstMs + 1,
  };
}

function copyOfEvent(item: KeyedItem): unknown {
  return clone(item.value);
}
