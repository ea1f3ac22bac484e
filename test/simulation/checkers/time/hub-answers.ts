/** What a hub told a process about the end of a partition. */
export interface Answer {
  /** `<hub>/<partition>` */
  readonly source: string;
  /** When the request left. The hub answered later, but the asker cannot know by how much. */
  readonly askedAtMs: number;
  /** The same by the asker's clock, which is all that it can time a silence with. */
  readonly clockMs: number;
  readonly lastSequenceNumber: number;
}

/** An answer can have moved a watermark only if its asker has committed a batch since. */
export class HubAnswers {
  readonly #unused = new Map<string, Answer[]>();
  readonly #bySource = new Map<string, Answer[]>();

  heard(asker: string, answer: Answer): void {
    addTo(this.#unused, asker, answer);
  }

  committed(writer: string): void {
    for (const answer of this.#unused.get(writer) ?? []) {
      addTo(this.#bySource, answer.source, answer);
    }
    this.#unused.delete(writer);
  }

  about(source: string): readonly Answer[] {
    return this.#bySource.get(source) ?? [];
  }
}

function addTo(lists: Map<string, Answer[]>, name: string, answer: Answer): void {
  const list = lists.get(name);
  if (list) list.push(answer);
  else lists.set(name, [answer]);
}
