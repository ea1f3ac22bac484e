const iso = (time) => `2026-03-02T${time}:00Z`;
const order = (id, time, status, cents) => ({ id, at: iso(time), status, cents });

export const TRIALS = {
  "docs/changes.md: order-book": {
    batchSize: 1,
    events: [
      order("a", "10:00", "open", 100),
      order("b", "10:01", "open", 50),
      order("a", "10:02", "paid", 100),
      order("b", "10:03", "cancelled", 50),
    ],
    rows: { "table:OrdersByStatus": [{ key: "paid", orders: 1, cents: 100 }] },
  },
  "docs/changes.md: order-details": {
    before: (run) => run.deliver([{ id: "c", name: "Old" }], { hub: "customers" }),
    events: [
      { id: "1", customerId: "c" },
      { id: "2", customerId: "unknown" },
    ],
    send: { hub: "orders" },
    after: (run) => run.deliver([{ id: "c", name: "New" }], { hub: "customers" }),
    rows: {
      "table:OrderDetails": [
        { order: "1", customer: "New" },
        { order: "2", customer: null },
      ],
    },
  },
  "docs/changes.md: priced-sales": {
    events: ["09:59", "10:30", "11:00"].map((time) => ({ sku: "tea", at: iso(time), units: 2 })),
    send: { hub: "sales" },
    after: (run) =>
      run.deliver(
        [
          { sku: "tea", at: iso("10:00"), cents: 300 },
          { sku: "tea", at: iso("11:00"), cents: 350 },
        ],
        { hub: "prices" },
      ),
    rows: { console: [null, 600, 700].map((cents) => ({ sku: "tea", cents })) },
  },
};
