const moved = { userId: "ann", email: "new@example.com" };

export const TRIALS = {
  "docs/sinks.md: directory": {
    events: [
      { userId: "ann", email: "old@example.com" },
      { userId: "cy", email: "cy@example.com" },
    ],
    after: (run) => run.deliver([moved, { userId: "cy", email: "cy@example.com", isClosed: true }]),
    rows: { "table:UsersByEmail": [moved] },
  },
};
