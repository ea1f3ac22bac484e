const iso = (time) => `2026-03-02T${time}:00Z`;
const passage = (time, booth, plate = "A") => ({ plate, booth, at: iso(time) });
const charge = (id, time) => ({ id, at: iso(time) });
const sale = (at) => ({ item: "tea", at });

export const TRIALS = {
  "docs/joins.md: tunnel-trips": {
    events: [passage("12:00", 1), passage("12:10", 1), passage("12:11", 1, "B")],
    send: { hub: "entries" },
    now: new Date(iso("13:00")),
    after: (run) => run.deliver([passage("12:03", 2), passage("12:12", 1, "B")], { hub: "exits" }),
    rows: {
      console: [
        { plate: "A", in: iso("12:00"), out: iso("12:03") },
        { plate: "A", in: iso("12:10"), out: null },
        { plate: "B", in: iso("12:11"), out: null },
      ],
    },
  },
  "docs/joins.md: charges": {
    events: [
      charge("a", "10:00"),
      charge("c", "10:20"),
      charge("a", "10:00"),
      charge("b", "10:05"),
    ],
    rows: { console: [charge("a", "10:00"), charge("c", "10:20"), charge("b", "10:05")] },
  },
  "docs/enrichment.md: priced-sales": {
    before: (run) =>
      run.putBlob("reference", "prices.csv", "item,from,cents\ntea,2026-03-01,5\ntea,2026-02-01,4"),
    events: ["2026-02-28T23:00Z", "2026-02-28T22:59Z", "2026-01-01T00:00Z"].map(sale),
    rows: {
      console: [
        { ...sale("2026-02-28T23:00Z"), cents: 5 },
        { ...sale("2026-02-28T22:59Z"), cents: 4 },
        { ...sale("2026-01-01T00:00Z"), cents: null },
      ],
    },
  },
  "docs/enrichment.md: broken-rules": {
    before: (run) =>
      run.putBlob(
        "reference",
        "rules.json",
        '[{"name":"warm","above":30},{"name":"hot","above":60}]',
      ),
    events: [20, 70, 40].map((celsius, n) => ({ device: `d${n}`, celsius })),
    rows: {
      console: [
        { device: "d1", rule: "warm" },
        { device: "d1", rule: "hot" },
        { device: "d2", rule: "warm" },
      ],
    },
  },
};
