import { clone } from "../../../values/clone.js";
import { encodeValue } from "../../../values/storable.js";
import type { StepState } from "../../runtime/step-state.js";
import { Collections } from "./collections.js";
import { KeyPages } from "./key-pages.js";
import { withoutLinks } from "./links.js";
import { Loan } from "./loan.js";
import { isAboutProxy } from "./structured-clone.js";
import { weightOf } from "./weight.js";

export type StoredPaging = readonly [collections: number, nextId: number, caution: number];

/**
 * Pages only cost a handler that reads or replaces a whole collection at every call. So each loss
 * of one sets `caution`, which then counts calls down. A second loss before it has run out sets it
 * higher, and nothing is paged until it is back at this.
 */
const WATCHFUL = 32;
const PAUSED = WATCHFUL + 128;

/**
 * One key's state during a batch. Each call gets a copy of it, so that one that throws leaves no
 * trace. Large collections are not copied: they are kept in pages, and lent behind proxies.
 */
export class KeyState {
  #collections: Collections | undefined;
  #caution = 0;

  constructor(
    private readonly step: StepState,
    private readonly keyId: string,
    /** It may hold links. */
    public value: unknown,
    paging: StoredPaging | undefined,
  ) {
    if (paging === undefined) return;
    this.#collections = new Collections(new KeyPages(step, keyId), paging[0], paging[1]);
    this.#caution = paging[2];
  }

  /** Undefined if the state has no links. */
  newLoan(): Loan | undefined {
    return this.#collections?.count ? new Loan(this.#collections) : undefined;
  }

  /** Call before lending. Returns whether it has paged anything, which outdates earlier loans. */
  pageWhatIsLarge(): boolean {
    if (this.#caution > 0) this.#caution--;
    if (this.#caution > WATCHFUL || weightOf(this.value) !== Infinity) return false;
    this.#collections ??= new Collections(new KeyPages(this.step, this.keyId), 0, 0);
    this.value = this.#collections.paged(this.value);
    return true;
  }

  /** `loan` is the one through which a handler has made `value`, if it had one. */
  replace(value: unknown, loan = this.newLoan()): void {
    const collections = this.#collections;
    if (loan === undefined || collections === undefined) return void (this.value = value);
    const { count, nextId } = collections;
    const pageSlot = this.#caution > WATCHFUL ? (slot: unknown) => slot : collections.paged;
    this.value = loan.takeBack(this.value, value, pageSlot);
    const hasLostOne = collections.count < count + collections.nextId - nextId;
    if (hasLostOne) this.#caution = this.#caution > 0 ? PAUSED : WATCHFUL;
  }

  /** Makes the whole state plain for a while. */
  unpage(): void {
    if (this.#collections) this.replace(withoutLinks(this.value, this.#collections.pages.read));
    this.#caution = PAUSED;
  }

  /** Writes its pages to the step's state. */
  store(): StoredPaging | undefined {
    if (Number.isNaN(weightOf(this.value))) {
      // Its cell would be refused anyway, but with a path that means nothing to the user.
      encodeValue({ state: this.value }, `the state of step "${this.step.step}"`);
    }
    if (this.#collections === undefined) return undefined;
    const { pages, count, nextId } = this.#collections;
    pages.store(count > 0);
    const isWorthKeeping = count > 0 || (this.#caution > 0 && this.value !== undefined);
    return isWorthKeeping ? [count, nextId, this.#caution] : undefined;
  }
}

/** What one call does to a key's state. */
export class StateDraft {
  readonly #owner: KeyState;
  readonly #handlers: { initial?(): unknown };
  #loan: Loan | undefined;
  #value: unknown;
  /** The state is copied on first use, since many calls never look at it. */
  #isCopied = false;
  #isChanged = false;
  #isOpen = true;

  constructor(owner: KeyState, handlers: { initial?(): unknown }) {
    this.#owner = owner;
    this.#handlers = handlers;
    this.#value = owner.value;
    this.#loan = owner.newLoan();
  }

  get(): unknown {
    if (!this.#isCopied) this.set(this.#copy());
    return this.#value;
  }

  set(value: unknown): void {
    this.#value = value;
    this.#isCopied = this.#isChanged = true;
  }

  clear(): void {
    this.set(undefined);
    this.#isCopied = false;
  }

  /** Whether the call may have gone otherwise with plain values. `error` is what it threw. */
  isSpoiled(error?: unknown): boolean {
    const loan = this.#loan;
    return loan !== undefined && loan.hasViews && (loan.isSpoiled || isAboutProxy(error));
  }

  apply(): void {
    if (this.#isChanged) this.#owner.replace(this.#value, this.#loan);
  }

  /** Must follow every call. */
  close(): void {
    this.#isOpen = false;
    this.#loan?.close();
  }

  #copy(): unknown {
    if (this.#value === undefined) return clone(this.#handlers.initial?.());
    if (this.#isOpen && this.#owner.pageWhatIsLarge()) {
      this.#value = this.#owner.value;
      this.#loan = this.#owner.newLoan();
    }
    return this.#loan ? this.#loan.lend(this.#value) : clone(this.#value);
  }
}
