import { HUB_FAULTS, type HubFaultKind } from "./hub-proxy.js";
import { FAULTS, type FaultKind } from "./proxy.js";
import { IDLE_TIMEOUT_MS, OWNERSHIP_SECONDS, type Size } from "./scenario.js";
import type { Outcome } from "./trial.js";

type Figure = readonly [label: string, of: (outcome: Outcome) => number | undefined];

const KINDS = Object.keys(FAULTS) as FaultKind[];
const HUB_KINDS = Object.keys(HUB_FAULTS) as HubFaultKind[];

const ERRORS: readonly Figure[] = [
  ["Events lost from the table", (o) => o.totals.lost],
  ["Events doubled in the table", (o) => o.totals.doubled],
  ["Rows that went back", (o) => o.stepsBack],
  ["Events lost from the blobs", (o) => o.pipeline?.receipts.lost],
  ["Events doubled in the blobs", (o) => o.pipeline?.receipts.doubled],
  ["Blob lines that were never sent", (o) => o.pipeline?.receipts.foreign],
  ["Rows whose random ids differ from the blobs'", (o) => o.pipeline?.idMismatches],
  ["Windows that are wrong, missing or repeated", (o) => o.pipeline?.wrongWindows],
  ["LATE dead letters", (o) => o.pipeline?.lateLetters],
  ["Events blamed for a kill (KILLS_PROCESS)", (o) => o.pipeline?.blameLetters],
  ["Log lines that say HALTED", (o) => o.pipeline?.halts],
  ["Other dead letters", (o) => o.pipeline?.otherLetters],
];

const EVENTS: Figure = ["Events sent", (o) => o.events];
const KILLS: Figure = ["SIGKILLs during a write", (o) => o.kills];
const PAUSES: Figure = [
  `SIGSTOPs during a write, past ownership (${OWNERSHIP_SECONDS} s)`,
  (o) => o.pausesMs.filter((ms) => ms > OWNERSHIP_SECONDS * 1000).length,
];
const REQUEST_FAULTS = KINDS.map((kind): Figure => [`  ${FAULTS[kind]}`, (o) => o.faults[kind]]);
const HUB_STRIKES: Figure = [
  "Faults of the hub's connections",
  (o) => HUB_KINDS.reduce((sum, kind) => sum + o.hubFaults[kind], 0),
];
const HUB_STRIKE_KINDS = HUB_KINDS.map((kind): Figure => [
  `  ${HUB_FAULTS[kind]}`,
  (o) => o.hubFaults[kind],
]);
const QUIET_SPELLS: Figure = [
  `Quiet spells past idleTimeout (${IDLE_TIMEOUT_MS / 1000} s)`,
  (o) => o.quietSpells.filter(({ quietMs }) => quietMs > IDLE_TIMEOUT_MS).length,
];
const spellsBefore = (outage: string) => (o: Outcome) =>
  o.quietSpells.filter((spell) => spell.outage === outage).length;
const WINDOWS: Figure = ["Window rows judged", (o) => o.pipeline?.windows];
const WATCHED: Figure = ["Row writes watched at the proxy", (o) => o.rowWrites];
const LOG_WORK: readonly Figure[] = [
  ["Log rolls before the shuffle", (o) => o.pipeline && (o.pipeline.rolls["payments"] ?? 0)],
  ["Log rolls after the shuffle", (o) => o.pipeline && (o.pipeline.rolls["shuffle-1"] ?? 0)],
  ["Log segments cleaned up", (o) => o.pipeline?.deletedSegments],
];

const CONDITIONS: readonly Figure[] = [
  EVENTS,
  KILLS,
  PAUSES,
  ["  the longest, in seconds", (o) => Math.round(Math.max(0, ...o.pausesMs) / 1000)],
  ["Storage outages for one instance", (o) => o.outages],
  ["Storage requests", (o) => o.requests],
  ...REQUEST_FAULTS,
  HUB_STRIKES,
  ...HUB_STRIKE_KINDS,
  QUIET_SPELLS,
  ["  then every instance killed, then a burst", spellsBefore("app")],
  ["  then the hub out of reach, then a burst", spellsBefore("hub")],
  WINDOWS,
  WATCHED,
  ...LOG_WORK,
  ["Appends refused: the log had moved on", (o) => o.pipeline?.fencedAppends.overtaken],
  ["Appends refused: the segment was gone", (o) => o.pipeline?.fencedAppends.deleted],
  ["Claims abandoned and taken over", (o) => o.pipeline?.claims.abandoned],
  ["Most deaths held against one piece of work", (o) => o.pipeline?.claims.mostDeaths],
  ["Seconds", (o) => o.seconds],
];

export function tableOf(onceflow: Outcome, plain: Outcome): string {
  const line = (label: string, ...cells: string[]): string =>
    label.padEnd(48) + cells.map((cell) => cell.padStart(15)).join("");
  const row = ([label, of]: Figure): string =>
    line(label, ...[onceflow, plain].map((o) => of(o)?.toLocaleString("en-US") ?? "-"));
  return [
    line("", "onceflow", "plain trigger"),
    ...CONDITIONS.map(row),
    "",
    ...ERRORS.map(row),
    "",
    "Table errors are the fewest that explain each row's count and checksum. Blobs are judged",
    "event by event, and windows by count and checksum. A row went back if any successful write",
    "lowered its count.",
  ].join("\n");
}

/** Why the run fails. A run with no errors also fails if it was too gentle to prove anything. */
export function failuresOf(size: Size, onceflow: Outcome, plain: Outcome): string[] {
  const failures = ERRORS.filter(([, of]) => of(onceflow) !== 0).map(
    ([label, of]) => `onceflow: ${label}: ${of(onceflow)}`,
  );
  const required: (readonly [Figure, number])[] = [
    [EVENTS, size.events],
    [KILLS, size.kills],
    [PAUSES, size.pauses],
    [HUB_STRIKES, size.hubFaults],
    [QUIET_SPELLS, size.quietSpells],
    ...[...REQUEST_FAULTS, ...HUB_STRIKE_KINDS, WINDOWS, WATCHED, ...LOG_WORK].map(
      (figure) => [figure, 1] as const,
    ),
  ];
  for (const [name, outcome] of Object.entries({ onceflow, "plain trigger": plain })) {
    failures.push(...outcome.accidents.map((accident) => `${name}: ${accident}`));
    for (const [[label, of], least] of required) {
      const actual = of(outcome);
      if (actual === undefined || actual >= least) continue;
      failures.push(`${name}: ${label.trim()}: ${actual}, and the run needs ${least}`);
    }
  }
  if (ERRORS.every(([, of]) => !of(plain))) {
    failures.push("The plain trigger made no error, so the faults or the judge are too weak");
  }
  return failures;
}
