import { clone } from "../../values/clone.js";
import {
  anyLaterTime,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import { EventQueue, refuseIfLate, withHeld } from "./event-queue.js";

/** Keeps each event until the watermark has passed it, when no earlier one can still be on time. */
export function inOrder(): StepDefinition {
  return {
    layout: "inOrder",
    columns: [],
    canRefuseLate: true,
    holdBackMs: 0,
    nextDueAfter: anyLaterTime,
    create: createInOrder,
    migrateCell: (old) => withHeld(old.value, (event) => old.migrate(event)),
  };
}

function createInOrder(context: StepContext): Operator {
  const waiting = new EventQueue<unknown>(context.state);
  return {
    needs: (inputs, watermarkMs) => waiting.needs(inputs.flat(), watermarkMs),
    onItem(item) {
      if (!refuseIfLate(context, item)) waiting.add(item, clone(item.value));
    },
    onWatermark(watermarkMs) {
      // Each event brings later steps to its own time, so their timers fire among the events.
      while (waiting.firstMs < watermarkMs && context.mayFire(waiting.firstMs)) {
        const event = waiting.takeFirst();
        context.emit(event, event.held);
      }
    },
    nextEmitMs: () => waiting.firstMs + 1,
  };
}
