import { expect, test } from "vitest";
import { FAULTS } from "./proxy.js";
import { failuresOf } from "./report.js";
import { FULL, scenarioOf, SHORT } from "./scenario.js";

const pipeline = {
  rolls: { payments: 1, "shuffle-1": 1 },
  deletedSegments: 1,
  fencedAppends: { overtaken: 0, deleted: 0 },
  receipts: { lost: 0, doubled: 0, foreign: 0 },
  idMismatches: 0,
  windows: 1,
  wrongWindows: 0,
  lateLetters: 0,
  blameLetters: 0,
  otherLetters: 0,
  halts: 0,
  claims: { abandoned: 2, mostDeaths: 1 },
};
const clean = {
  events: SHORT.events,
  kills: SHORT.kills,
  pausesMs: Array(SHORT.pauses).fill(7000),
  faults: Object.fromEntries(Object.keys(FAULTS).map((kind) => [kind, 1])),
  hubFaults: { cut: 1, stall: 1, refuse: 1 },
  quietSpells: Array(SHORT.quietSpells).fill({ quietMs: 7000, outage: "app" }),
  totals: { lost: 0, doubled: 0 },
  rowWrites: 1,
  stepsBack: 0,
  accidents: [],
  pipeline,
};
const plain = { ...clean, totals: { lost: 0, doubled: 5 }, pipeline: undefined };

test("the plain trigger's errors fail nothing, but their absence does", () => {
  expect(failuresOf(SHORT, clean, plain)).toEqual([]);
  expect(failuresOf(SHORT, clean, { ...plain, totals: clean.totals })).toHaveLength(1);
});

test("the plain trigger must have met the same faults", () => {
  expect(failuresOf(SHORT, clean, { ...plain, kills: 0 })).toHaveLength(1);
});

const inPipeline = (change) => ({ pipeline: { ...pipeline, ...change } });

test.each([
  ["lost from the table", { totals: { lost: 1, doubled: 0 } }],
  ["doubled in the table", { totals: { lost: 0, doubled: 1 } }],
  ["went back", { stepsBack: 1 }],
  ["lost from the blobs", inPipeline({ receipts: { ...pipeline.receipts, lost: 1 } })],
  ["doubled in the blobs", inPipeline({ receipts: { ...pipeline.receipts, doubled: 1 } })],
  ["never sent", inPipeline({ receipts: { ...pipeline.receipts, foreign: 1 } })],
  ["random ids", inPipeline({ idMismatches: 1 })],
  ["wrong, missing or repeated", inPipeline({ wrongWindows: 1 })],
  ["LATE", inPipeline({ lateLetters: 1 })],
  ["KILLS_PROCESS", inPipeline({ blameLetters: 1 })],
  ["HALTED", inPipeline({ halts: 1 })],
  ["Other dead letters", inPipeline({ otherLetters: 1 })],
  ["Window rows", inPipeline({ windows: 0 })],
  ["stalled", { hubFaults: { cut: 2, stall: 0, refuse: 1 } }],
  ["Quiet spells", { quietSpells: [] }],
  ["past idleTimeout", { quietSpells: [{ quietMs: 100, outage: "app" }] }],
  ["Events sent", { events: SHORT.events - 1 }],
  ["SIGKILLs", { kills: SHORT.kills - 1 }],
  ["SIGSTOPs", { pausesMs: clean.pausesMs.map(() => 100) }],
  ["had given up", { faults: { ...clean.faults, "land-late": 0 } }],
  ["watched", { rowWrites: 0 }],
  ["rolls after the shuffle", inPipeline({ rolls: { payments: 1 } })],
  ["cleaned up", inPipeline({ deletedSegments: 0 })],
  ["a crash", { accidents: ["a crash"] }],
])("the run fails on: %s", (words, change) => {
  expect(failuresOf(SHORT, { ...clean, ...change }, plain)).toEqual([
    expect.stringContaining(words),
  ]);
});

test("a seed gives one scenario, which sends each payment once and tries every kind of strike", () => {
  const size = { ...FULL, events: 2000 };
  const { rounds, closing, payments } = scenarioOf(1, size);
  expect(scenarioOf(1, size).rounds).toEqual(rounds);
  expect(scenarioOf(2, size).rounds).not.toEqual(rounds);
  const sent = rounds.flatMap(({ lead, rest, quietSpell }) =>
    [lead, rest, quietSpell?.backlog ?? [], quietSpell?.burst ?? []].flat(),
  );
  expect([...sent, ...closing]).toEqual(payments);
  const kinds = new Set(rounds.map(({ strike }) => strike.signal + strike.write + strike.moment));
  expect(kinds.size).toBe(3 * 3 + 3 * 2);
  const hubStrikes = rounds.flatMap(({ hubStrike }) => hubStrike ?? []);
  expect(new Set(hubStrikes.map(({ kind, sparesOne }) => kind + sparesOne)).size).toBe(3 * 2);
  expect(rounds.flatMap(({ quietSpell }) => quietSpell?.outage ?? [])).toEqual(["app", "hub"]);
});
