import { Decimal } from "onceflow";

export const TRIALS = {
  "docs/input.md: call-logs": {
    events: [{ Records: [{ DurationMs: 12, properties: '{"Cost":0.10}' }] }],
    rows: { console: [{ durationMs: 12, properties: { cost: Decimal.from("0.10") } }] },
  },
  "docs/input.md: avro-readings": {
    events: [Uint8Array.of(4, 0x6d, 0x31, 2)],
    rows: { console: [{ meter: "m1", day: "1970-01-02" }] },
  },
  "docs/input.md: order-changes": {
    events: [
      { op: "c", after: { id: 1, total: "9.50" } },
      { op: "d", before: { id: 1, total: null } },
      "",
    ],
    rows: {
      console: [
        { id: 1, total: Decimal.from("9.50") },
        { id: 1, total: null },
      ],
    },
  },
};
