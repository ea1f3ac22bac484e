import type { Manifest } from "../checkers/stored-format.js";

/** The manifests that one process has read. A call may keep to the one that it started with. */
export class ManifestsRead {
  readonly #manifests: Manifest[] = [];
  /** For each call under way, oldest first, the index of the latest manifest at its start. */
  readonly #calls = new Set<{ readonly index: number }>();

  /** Undefined if a call began before any was read, and so may be using one that it created. */
  get oldestInUse(): Manifest | undefined {
    const [oldest] = this.#calls;
    return this.#manifests[oldest?.index ?? 0];
  }

  read(manifest: Manifest): void {
    this.#manifests.push(manifest);
  }

  /** Gives a function to call when all the call's work has ended. */
  beginCall(): () => void {
    const call = { index: this.#manifests.length - 1 };
    this.#calls.add(call);
    return () => void this.#calls.delete(call);
  }
}
