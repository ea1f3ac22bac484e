import { OnceflowError } from "../../errors.js";

interface Field {
  readonly least: number;
  readonly most: number;
  readonly names?: readonly string[];
}

const FIELDS: readonly Field[] = [
  { least: 0, most: 59 },
  { least: 0, most: 59 },
  { least: 0, most: 23 },
  { least: 1, most: 31 },
  { least: 1, most: 12, names: "jan feb mar apr may jun jul aug sep oct nov dec".split(" ") },
  { least: 0, most: 6, names: "sun mon tue wed thu fri sat".split(" ") },
];

const DAY_MS = 86_400_000;
/** February 29 falls on a given weekday at least once in this many days. */
const SEARCH_DAYS = 41 * 366;

/**
 * Reads `second minute hour day month weekday`, or the last five. Gives the function that finds
 * the first occurrence after a time, in UTC. Unlike in cron, day and weekday must both match.
 */
export function parseSchedule(schedule: string): (afterMs: number) => number {
  const refusal = new OnceflowError(
    "INVALID_TRIGGER",
    `the schedule "${schedule}" is not valid or never occurs. Write six fields, ` +
      '"second minute hour day month weekday", such as "0 */5 * * * *".',
  );
  const texts = schedule.trim().split(/\s+/);
  if (texts.length === 5) texts.unshift("0");
  const allowed = FIELDS.map((field, index) => valuesOf(texts[index] ?? "", field));
  if (texts.length !== 6 || allowed.includes(undefined)) throw refusal;
  const allows = (field: number, value: number): boolean => allowed[field]?.has(value) ?? false;

  const next = (afterMs: number): number => {
    let ms = Math.floor(afterMs / 1000) * 1000 + 1000;
    const skipTo = (unitMs: number): number => (Math.floor(ms / unitMs) + 1) * unitMs;
    while (ms < afterMs + SEARCH_DAYS * DAY_MS) {
      const at = new Date(ms);
      const isDay =
        allows(3, at.getUTCDate()) && allows(4, at.getUTCMonth() + 1) && allows(5, at.getUTCDay());
      if (!isDay) ms = skipTo(DAY_MS);
      else if (!allows(2, at.getUTCHours())) ms = skipTo(3_600_000);
      else if (!allows(1, at.getUTCMinutes())) ms = skipTo(60_000);
      else if (!allows(0, at.getUTCSeconds())) ms += 1000;
      else return ms;
    }
    throw refusal;
  };
  next(0); // Refuses February 30 now, and not at some later tick.
  return next;
}

function valuesOf(text: string, { least, most, names }: Field): Set<number> | undefined {
  const valueOf = (word: string): number => {
    const named = names?.indexOf(word.slice(0, 3).toLowerCase()) ?? -1;
    return /^\d+$/.test(word) ? Number(word) : named >= 0 ? least + named : NaN;
  };
  const values = new Set<number>();
  for (const item of text.split(",")) {
    const [matched, first, last, step] = /^(?:\*|(\w+)(?:-(\w+))?)(?:\/(\d+))?$/.exec(item) ?? [];
    const from = first === undefined ? least : valueOf(first);
    const to = last !== undefined ? valueOf(last) : first !== undefined && !step ? from : most;
    const stride = Number(step ?? 1);
    if (!matched || !(least <= from && from <= to && to <= most) || stride < 1) return undefined;
    for (let value = from; value <= to; value += stride) values.add(value);
  }
  return values;
}
