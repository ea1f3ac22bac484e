import type { StepContext } from "../runtime/operator.js";
import { afterEnd, isBefore, type Window, type WindowBuckets } from "./window-buckets.js";
import { LATENESS } from "./cutoff.js";

const EMITTED = "emitted";

/** The last window whose rows have all come, and the key to go on from in the next one. */
type Stored = [closedThrough: string | undefined, fromKeyId: string | undefined];

/**
 * Emits each fixed window's rows as it closes. With `lateness` a closed window stays in state, so
 * this also keeps track of how far that has come.
 */
export class WindowCloser {
  #progress: Stored | undefined;

  constructor(
    private readonly context: StepContext,
    private readonly buckets: WindowBuckets,
    private readonly latenessMs: number,
    private readonly emit: (window: Window, keyId: string) => void,
  ) {}

  /** The first window whose rows have yet to come. */
  get next(): Window | undefined {
    const [closedThrough] = this.#place;
    const oldest = this.buckets.first();
    // Without lateness a closed window is gone, so there is no need to search past it.
    const isOpen =
      oldest && (closedThrough === undefined || isBefore(closedThrough, oldest.bucket));
    return isOpen ? oldest : this.buckets.first(closedThrough);
  }

  dueBy(watermarkMs: number): Iterable<Window> {
    return this.buckets.through(watermarkMs, this.#place[0]);
  }

  /** Emits the next window's rows. False if it had to stop. */
  close(window: Window): boolean {
    const { context } = this;
    const { bucket } = window;
    const [closedThrough, from = ""] = this.#place;
    for (const keyId of context.state.keysIn({ bucket, from })) {
      if (!context.mayFire(window.endMs - 1 - this.latenessMs)) {
        this.#progress = [closedThrough, keyId];
        if (this.latenessMs === 0) this.#forgetKeys(bucket, keyId);
        return false;
      }
      this.emit(window, keyId);
    }
    this.#progress = [bucket, undefined];
    return true;
  }

  /** For a window that a late event may have begun after its end. Its rows are all corrections. */
  countAsClosed({ bucket, endMs }: Window): void {
    const [closedThrough] = this.#place;
    if (closedThrough !== undefined && !isBefore(closedThrough, bucket)) return;
    this.#progress = [afterEnd(endMs), undefined];
  }

  /** Call at the end of each batch. Without lateness, all that has been emitted is gone by then. */
  save(): void {
    const { state } = this.context;
    if (this.latenessMs > 0) state.cell<Stored>(LATENESS, EMITTED).set(this.#place);
    else if (state.isStored(LATENESS)) state.cell(LATENESS, EMITTED).set(undefined);
  }

  get #place(): Stored {
    this.#progress ??= this.context.state.peek<Stored>(LATENESS, EMITTED);
    return (this.#progress ??= [undefined, undefined]);
  }

  /** Only on a pause: a window that closes within one batch is dropped whole, which logs far less. */
  #forgetKeys(bucket: string, before: string): void {
    const { state } = this.context;
    for (const keyId of state.keysIn({ bucket, before })) state.cell(bucket, keyId).set(undefined);
  }
}
