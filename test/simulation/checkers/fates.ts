import type { Reading } from "../workload.js";
import { violated } from "./violation.js";

/** An event that a batch has taken. */
export interface Taken {
  readonly reading: Reading;
  readonly hub: string;
  readonly partition: string;
  readonly sequence: number;
  /** Its partition's watermark just before it. */
  readonly watermarkMs: number;
}

export function miscounted(message: string): never {
  violated("2 Every event once", message);
}

/** The events in a record: itself, or those that an earlier step counted. */
export function idsIn(value: unknown): string[] {
  const { id, ids } = value as { id?: string; ids?: string };
  return (id ?? ids ?? "").split(",");
}

/**
 * What became of each event of one generation: a row, or a dead letter. An event in several
 * windows has a part for each, and each part has its own fate.
 */
export class Fates {
  readonly taken = new Map<string, Taken>();
  /** Their chunks expired, and the user agreed to go without them. */
  readonly maybeLost = new Set<string>();
  readonly #fates = new Map<string, string[]>();

  /** `lateAtMs` gives, for each part in order, the least watermark at which it is late. */
  constructor(readonly lateAtMs: (reading: Reading) => readonly number[]) {}

  event(id: string): Taken {
    const event = this.taken.get(id);
    if (event) return event;
    violated("3 Only committed outputs leave", `${id} is in no batch of this generation`);
  }

  /** The event, which a result holds. */
  counted(id: string, part = 0): Taken {
    const event = this.event(id);
    if (event.reading.isPoison) violated("7 A dead letter leaves no trace", `${id} is in a result`);
    if (this.isLate(event, part)) {
      violated("6 Batching is invisible", `${id} is late, and was counted`);
    }
    return event;
  }

  /** By its own partition, whatever the others did. */
  isLate({ reading, watermarkMs }: Taken, part = 0): boolean {
    return (this.lateAtMs(reading)[part] as number) <= watermarkMs;
  }

  of(id: string, part = 0): string | undefined {
    return this.#fates.get(id)?.[part];
  }

  settle(id: string, fate: string, { part = 0, mayRepeat = false } = {}): void {
    const fates = this.#fates.get(id) ?? [];
    const before = fates[part];
    if (before !== undefined && !(mayRepeat && before === fate)) {
      miscounted(`${id} has two fates: ${before}, and ${fate}`);
    }
    fates[part] = fate;
    this.#fates.set(id, fates);
  }
}
