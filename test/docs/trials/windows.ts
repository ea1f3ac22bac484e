const usage = (id, account, at, cents) => ({ id, account, at: `2026-${at}:00Z`, cents });
const month = (key, start, end, cents) => ({
  key,
  windowStart: new Date(`2026-${start}:00Z`),
  windowEnd: new Date(`2026-${end}:00Z`),
  cents,
});

const view = (page, ms) => ({ page, at: "2026-03-02T10:30:00Z", ms });
const hour = {
  windowStart: new Date("2026-03-02T10:00Z"),
  windowEnd: new Date("2026-03-02T11:00Z"),
};

export const TRIALS = {
  "docs/windows.md: monthly-bills": {
    events: [
      usage("a", "kyoto-tea", "02-28T14:00", 1),
      usage("b", "kyoto-tea", "02-28T16:00", 20),
      usage("c", "other", "02-28T16:00", 300),
      usage("d", "other", "03-01T09:00", 4000),
    ],
    // Both Februaries have closed. One of these is a retry, and the other is new.
    after: (run) =>
      run.deliver([
        usage("a", "kyoto-tea", "02-28T14:00", 1),
        usage("e", "kyoto-tea", "02-28T14:30", 50_000),
      ]),
    rows: {
      "table:Bills": [
        month("kyoto-tea", "01-31T15:00", "02-28T15:00", 50_001),
        month("other", "02-01T00:00", "03-01T00:00", 300),
        month("kyoto-tea", "02-28T15:00", "03-31T15:00", 20),
        month("other", "03-01T00:00", "04-01T00:00", 4000),
      ],
    },
  },
  "docs/windows.md: top-pages": {
    events: [view("d", 1), view("c", 2), view("b", 3), ...[5, 7, 4, 6].map((ms) => view("e", ms))],
    rows: {
      "table:Busiest": [
        { key: "e", ...hour, views: 4, rank: 1 },
        { key: "b", ...hour, views: 1, rank: 2 },
        { key: "c", ...hour, views: 1, rank: 3 },
      ],
      "table:Slowest": [
        { ...view("b", 3), rank: 1 },
        { ...view("c", 2), rank: 1 },
        { ...view("d", 1), rank: 1 },
        ...[7, 6, 5].map((ms, place) => ({ ...view("e", ms), rank: place + 1 })),
      ],
    },
  },
};
