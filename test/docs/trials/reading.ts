export const TRIALS = {
  "docs/reading.md: totals": {
    events: [5, 7].map((amount) => ({ account: "ann", amount })),
    rows: { "table:Totals": [{ key: "ann", orders: 2, total: 12 }] },
  },
};
