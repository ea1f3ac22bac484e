import { randomBytes, randomInt } from "node:crypto";
import { registerPipeline } from "../../../dist/src/azure/index.js";
import { blobSink, count, pipeline, sum, tableSink } from "../../../dist/src/index.js";

const ballastBytes = Number(process.env.CHAOS_BALLAST_BYTES);

function billing(p) {
  // Evaluating an event again gives it another id, so the two sinks agree only through the log.
  p.eventHub("payments")
    .map((payment) => ({ ...payment, id: randomInt(2 ** 32) }))
    .to(blobSink("receipts"))
    // Bytes that do not compress fill both stages' logs, which then roll at their usual size.
    .map((receipt) => ({ ...receipt, ballast: randomBytes(ballastBytes) }))
    .keyBy((receipt) => receipt.account)
    .aggregate("totals", {
      payments: count(),
      amount: sum((receipt) => receipt.amount),
      idSum: sum((receipt) => receipt.id),
    })
    .to(tableSink("Totals"));
}

// With no retention, a roll deletes the old segment at once, under any writer that is paused on it.
registerPipeline(pipeline("billing", billing, { retention: 0, tickInterval: "2s" }));
