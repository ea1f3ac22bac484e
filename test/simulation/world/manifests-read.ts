import type { Manifest } from "../checkers/stored-format.js";

/** The manifests that one process has read. A call may keep to the one that it started with. */
export class ManifestsRead {
  readonly #manifests: Manifest[] = [];
  /** For each call under way, oldest first, the index of the latest manifest at its start. */
  readonly #calls = new Map<Promise<unknown>, number>();

  get oldestInUse(): Manifest | undefined {
    const [index = 0] = this.#calls.values();
    return this.#manifests[index];
  }

  read(manifest: Manifest): void {
    this.#manifests.push(manifest);
  }

  during<T>(call: Promise<T>): Promise<T> {
    this.#calls.set(call, Math.max(0, this.#manifests.length - 1));
    return call.finally(() => this.#calls.delete(call));
  }
}
