import type { Scenario } from "../scenario.js";
import { COPIES } from "../workload.js";
import { miscounted } from "./fates.js";
import type { Letter } from "./result-checker.js";
import type { Row } from "./sink-checker.js";
import { violated } from "./violation.js";

/** The events that a source's batch has taken. Each is either archived, or refused by the source. */
export function eventsShown(
  { fansOut, calls }: Scenario,
  hub: string,
  rows: Record<string, Row[]>,
  letters: readonly Letter[],
): number[] {
  const archive = rows[`archive-${hub}`] ?? [];
  const copies = fansOut ? COPIES : 1;
  const firsts = archive.filter(({ copy }) => copy === 0);
  const found = archive.map(({ id, copy }) => `${id}#${copy}`);
  const expected = firsts.flatMap(({ id }) =>
    Array.from({ length: copies }, (_, copy) => `${id}#${copy}`),
  );
  if (String(found) !== String(expected)) miscounted(`a batch has archived the copies ${found}`);
  if (calls !== "none") checkEchoes(firsts, rows[`echo-${hub}`] ?? []);

  const sequences = firsts.map(({ id }) => Number(String(id).split("/")[2]));
  for (const { step, code, sequenceNumber } of letters) {
    if (step !== hub || code === "DATA_LOSS") continue;
    const index = sequences.findIndex((sequence) => sequence > sequenceNumber);
    sequences.splice(index === -1 ? sequences.length : index, 0, sequenceNumber);
  }
  return sequences;
}

/** Each event has one call's result, and the call was for the record as this attempt made it. */
function checkEchoes(archived: readonly Row[], echoes: readonly Row[]): void {
  const textOf = (rows: readonly Row[]) => rows.map(({ id, draw }) => `${id}:${draw}`).join();
  if (textOf(echoes) === textOf(archived)) return;
  const problem = `calls were to be made for ${textOf(archived)}, and gave ${textOf(echoes)}`;
  violated("6 Batching is invisible", problem);
}
