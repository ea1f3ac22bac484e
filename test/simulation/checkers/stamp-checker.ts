import type { Count } from "../coverage.js";
import { violated } from "./violation.js";

/** An event that the event hub sink sends. */
export interface StampedEvent {
  readonly body: Uint8Array;
  readonly properties?: Readonly<Record<string, unknown>>;
}

export function stampOf({ properties = {} }: StampedEvent): { sender: string; place: string } {
  const { "onceflow-sender": sender, "onceflow-place": place } = properties;
  return { sender: String(sender), place: String(place) };
}

/**
 * Reads the results hub as the next pipeline would, dropping what is not past its sender's last
 * stamp. That must leave each committed row exactly once.
 */
export class StampChecker {
  readonly #committed = new Set<string>();
  readonly #read = new Set<string>();
  readonly #marks = new Map<string, [batchId: number, index: number]>();

  constructor(private readonly count: Count) {}

  committed(event: StampedEvent): void {
    const { sender, place } = stampOf(event);
    const name = `${sender} ${place}`;
    if (this.#committed.has(name)) violated("2 Every event once", `two rows have stamp ${name}`);
    this.#committed.add(name);
  }

  stored(partition: string, event: StampedEvent): void {
    const { sender, place } = stampOf(event);
    const name = `${sender} ${place}`;
    if (this.#read.has(name)) return this.count("row sent to a hub twice");
    const [batchId = NaN, index = NaN] = place.split("/").map(Number);
    const [markBatchId, markIndex] = this.#marks.get(`${partition} ${sender}`) ?? [-1, -1];
    if (!((batchId - markBatchId || index - markIndex) > 0)) {
      violated("2 Every event once", `the row stamped ${name} was overtaken, so a reader drops it`);
    }
    this.#read.add(name);
    this.#marks.set(`${partition} ${sender}`, [batchId, index]);
  }
}
