import type { DeadLetter } from "../../engine/dead-letters/letters.js";
import { listFields } from "../../formats/field-names.js";
import { fieldsOf } from "../../sinks/fields.js";
import { counted } from "../terminal.js";
import type { Place } from "./feed.js";

const MAX_REASONS_PER_STEP = 5;
const MAX_PLACES_SHOWN = 5;
const MAX_REASON_CHARACTERS = 500;

interface Group {
  count: number;
  readonly title: string;
  readonly reason: string;
  readonly hint: string | undefined;
  readonly places: Place[];
}

/** Groups dead letters by their cause, so that one mistake is one message. */
export class DeadLetterReport {
  count = 0;
  /** Those that a source refused, which therefore never counted as records. */
  atSources = 0;
  /** Events with at least one dead letter. */
  events = 0;
  hasEarlyEvents = false;
  readonly #byStep = new Map<string, Map<string, Group>>();
  readonly #counted = new WeakSet<Place>();

  add(letter: DeadLetter, place: Place | undefined): void {
    this.count++;
    if (letter.step === letter.source) this.atSources++;
    if (letter.code === "TOO_EARLY") this.hasEarlyEvents = true;
    if (place && !this.#counted.has(place)) this.events++;
    if (place) this.#counted.add(place);

    const group = this.#groupOf(letter);
    group.count++;
    const { places } = group;
    if (place && places.length <= MAX_PLACES_SHOWN && !places.includes(place)) places.push(place);
  }

  lines(): string[] {
    const groups = [...this.#byStep.values()].flatMap((reasons) => [...reasons.values()]);
    return groups.flatMap(({ count, title, reason, hint, places }) => [
      `${counted(count, "dead letter")} ${title}: ${reason}`,
      ...(places.length > 0 ? [`  In ${describePlaces(places)}`] : []),
      ...(hint ? [`  ${hint}`] : []),
    ]);
  }

  #groupOf(letter: DeadLetter): Group {
    const { code, step, reason } = letter;
    const title = `at "${step}" (${code})`;
    const groups = this.#byStep.get(title) ?? new Map<string, Group>();
    this.#byStep.set(title, groups);
    // Reasons that differ only in their numbers and times have one cause.
    let cause = code === "LATE" ? code : reason.replace(/\d+/g, "0");
    const isOther = !groups.has(cause) && groups.size >= MAX_REASONS_PER_STEP;
    if (isOther) cause = "";
    let group = groups.get(cause);
    if (group === undefined) {
      group = {
        count: 0,
        title,
        reason: isOther
          ? "other reasons. --dead-letters <file> keeps them all"
          : reason.slice(0, MAX_REASON_CHARACTERS),
        hint: isOther ? undefined : hintFor(letter),
        places: [],
      };
      groups.set(cause, group);
    }
    return group;
  }
}

/** A step sees only what a callback returned, so its reason cannot name the field at fault. */
function hintFor({ code, reason, value }: DeadLetter): string | undefined {
  if (code === "BAD_VALUE" && reason.includes("got text")) {
    const texts = fieldsOf(value)?.filter(([, item]) => typeof item === "string") ?? [];
    const fields = listFields(Object.fromEntries(texts));
    return fields && `These fields of the record hold text: ${fields}`;
  }
  const mayBeMistyped = code === "SCHEMA_MISMATCH" || /\b(?:undefined|NaN)\b/.test(reason);
  const fields = mayBeMistyped ? listFields(value) : undefined;
  return fields && `The record has these fields: ${fields}`;
}

export function describePlaces(places: readonly Place[]): string {
  const shown = places.slice(0, MAX_PLACES_SHOWN);
  const byFile = [...new Set(shown.map(({ file }) => file))].map((file) => {
    const here = shown.filter((place) => place.file === file);
    const [lines, records] = [here.map(({ line }) => line), here.flatMap((p) => p.record ?? [])];
    return `${file}, ${numbered("line", lines)}${records.length > 0 ? ` (${numbered("record", records)})` : ""}`;
  });
  return byFile.join("; ") + (places.length > shown.length ? " and more" : "");
}

function numbered(noun: string, numbers: readonly number[]): string {
  const distinct = [...new Set(numbers)].sort((a, b) => a - b);
  return `${noun}${distinct.length > 1 ? "s" : ""} ${distinct.join(", ")}`;
}
