import { randomBytes, randomInt } from "node:crypto";
import { registerPipeline } from "../../../dist/src/azure/index.js";
import {
  blobSink,
  count,
  foreachBatch,
  pipeline,
  sum,
  tableSink,
  tumbling,
} from "../../../dist/src/index.js";

const BALLAST_BYTES = Number(process.env.CHAOS_BALLAST_BYTES);
const IDLE_TIMEOUT_MS = Number(process.env.CHAOS_IDLE_TIMEOUT_MS);
const WINDOW_MS = Number(process.env.CHAOS_WINDOW_MS);

function billing(p) {
  // Evaluating an event again gives it another id, so the two sinks agree only through the log.
  const receipts = p
    .eventHub("payments", { idleTimeout: IDLE_TIMEOUT_MS })
    .map((payment) => ({ ...payment, id: randomInt(2 ** 32) }));
  receipts.to(blobSink("receipts"));
  const byAccount = receipts.keyBy((receipt) => receipt.account);
  byAccount
    .aggregate("totals", {
      payments: count(),
      amount: sum((receipt) => receipt.amount),
      idSum: sum((receipt) => receipt.id),
    })
    .to(tableSink("Totals"));
  // A payment's time is the one at which the hub took it, so no fault can make it late by right.
  byAccount
    .window(tumbling(WINDOW_MS))
    .aggregate("windows", { payments: count(), amount: sum((receipt) => receipt.amount) })
    .to(blobSink("windows"));

  addBallast(receipts, "before-shuffle");
  addBallast(byAccount.process("relay", { onEvent: () => [0] }), "after-shuffle");
}

/** Rows that are logged and go nowhere. They fill the stage's log, so it rolls at its usual size. */
function addBallast(stream, name) {
  stream.map(() => randomBytes(BALLAST_BYTES)).to(foreachBatch(() => {}, { name }));
}

// With no retention, a roll deletes the old segment at once, under any writer that is paused on it.
registerPipeline(pipeline("billing", billing, { retention: 0, tickInterval: "2s" }));
