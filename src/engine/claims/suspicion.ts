// The search for work that kills the process. It is pure; claimant.ts stores what it finds.
import type { Suspicion } from "../../log/claim.js";
import type { Evaluated } from "../batch/evaluate.js";

/** By the number of deaths so far: how many records or firings a batch may take. After these, one. */
const UNITS_BY_DEATHS = [Infinity, Infinity, 256, 16];
/** With one death in a batch that noted nothing, these come to nine restarts. */
const DEATHS_TO_BLAME = 8;
const SUBJECT_DEATHS_TO_BLAME = 4;
/** Small batches go on for at most this much work, if none of it kills again. */
const MAX_SUSPECT_UNITS = 100_000;
const FIRST_RETRY_WAIT_MS = 30_000;
const MAX_RETRY_WAIT_MS = 3_600_000;

/** The work that a writer is about to do. */
export interface Attempt {
  /** The last two cannot be narrowed, or set aside. */
  readonly kind: "event" | "firing" | "delivery" | "migration";
  /** Names what comes first in it. */
  readonly subject: string;
  readonly through: number;
  /** How many steps can fire. */
  readonly statefulSteps: number;
}

export function unitsUnder(suspicion: Suspicion | null): number {
  return UNITS_BY_DEATHS[suspicion?.deaths ?? 0] ?? 1;
}

/** What will be known if the process dies in an attempt of this many units. */
export function ifFatal(before: Suspicion | null, attempt: Attempt, units: number): Suspicion {
  const isAlone = units === 1;
  const deathsBefore = before?.subject === attempt.subject ? before.subjectDeaths : 0;
  const extent = Math.min(units, MAX_SUSPECT_UNITS);
  return {
    deaths: (before?.deaths ?? 0) + 1,
    records: attempt.kind === "event" ? extent : 0,
    firings: isAlone ? Number(attempt.kind === "firing") : extent * attempt.statefulSteps,
    through: attempt.through,
    subject:
      isAlone || attempt.kind === "delivery" || attempt.kind === "migration"
        ? attempt.subject
        : null,
    subjectDeaths: isAlone ? deathsBefore + 1 : 0,
    haltedAtMs: null,
  };
}

/** Setting a change aside deletes the row's old version, and later steps may die of that too. */
export function ifVerdictIsFatal(before: Suspicion): Suspicion {
  return { ...before, subjectDeaths: before.subjectDeaths + 1 };
}

export function hasVerdictKilled(suspicion: Suspicion | null): boolean {
  return suspicion !== null && suspicion.subjectDeaths >= 2 * SUBJECT_DEATHS_TO_BLAME;
}

/** What is left of a suspicion after a batch that did not kill. Null once all that work has passed. */
export function afterSurviving(before: Suspicion | null, evaluated: Evaluated): Suspicion | null {
  if (before === null) return null;
  const records = before.records - evaluated.taken.records;
  const firings = before.firings - evaluated.firings;
  const hasRecordsLeft = records > 0 && evaluated.head.evaluatedThrough < before.through;
  const hasFiringsLeft = firings > 0 && evaluated.pausedSteps.length > 0;
  return hasRecordsLeft || hasFiringsLeft ? { ...before, records, firings } : null;
}

/**
 * Whether the attempt's subject has been shown to kill. A halt waits for new code, which no process
 * can tell from the old, so one that started after the halt tries again. Each such death makes the
 * next wait longer, or instances that restart by themselves would go on dying.
 */
export function isToBlame(
  suspicion: Suspicion | null,
  { subject }: Attempt,
  startedAtMs: number,
): boolean {
  if (suspicion?.subject !== subject) return false;
  const { deaths, subjectDeaths, haltedAtMs } = suspicion;
  const retries = Math.min(deaths - DEATHS_TO_BLAME, subjectDeaths - SUBJECT_DEATHS_TO_BLAME);
  if (retries < 0) return false;
  const waitMs = Math.min(FIRST_RETRY_WAIT_MS * (2 ** retries - 1), MAX_RETRY_WAIT_MS);
  return haltedAtMs === null || startedAtMs <= haltedAtMs + waitMs;
}
