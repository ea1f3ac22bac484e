import { Refusal } from "../../../errors.js";
import { copyLevel } from "../../../values/clone.js";
import { isDecimal } from "../../../values/decimal.js";
import { PageLink } from "../../../values/storable.js";
import { ArrayView } from "./array-view.js";
import type { Collections, Edit } from "./collections.js";
import { forEachLink, type Header, isLink, isObject, type ReadPage, slotAt } from "./links.js";
import { MapView } from "./map-view.js";
import { ObjectView } from "./object-view.js";
import { teachStructuredClone } from "./structured-clone.js";
import type { Lender, View } from "./view.js";
import { LARGE_SIZE, weightOf } from "./weight.js";

const VIEWS = {
  array: ArrayView,
  map: MapView,
  set: MapView,
  object: ObjectView,
  dictionary: ObjectView,
};

/** The state has something that pages cannot hold: a cycle, an unstorable value or a view twice. */
class MustBePlain extends Error {}

/** Lends a state that has links to one call, and takes back what the call made of it. */
export class Loan implements Lender {
  isOpen = true;
  isSpoiled = false;
  readonly #collections: Collections;
  readonly #readAsLent: ReadPage;
  /** By proxy. */
  readonly #views = new Map<object, View>();
  readonly #lentIds = new Set<number>();
  #restoreGlobals: (() => void) | undefined;

  constructor(collections: Collections) {
    this.#collections = collections;
    this.#readAsLent = collections.pages.asOfNow();
  }

  get hasViews(): boolean {
    return this.#views.size > 0;
  }

  readonly lend = (stored: unknown, depth = 0): unknown => {
    if (!isLink(stored)) return isObject(stored) ? copyLevel(stored, this.lend, depth) : stored;
    const view = new VIEWS[stored.header.kind](stored.header, this);
    this.#views.set(view.proxy, view);
    this.#lentIds.add(stored.header.id);
    if (this.isOpen) this.#restoreGlobals ??= teachStructuredClone(() => this.spoil());
    return view.proxy;
  };

  storedSlot(header: Header, position: number): unknown {
    return slotAt(header, position, this.isOpen ? this.#collections.pages.read : this.#readAsLent);
  }

  positionOf(header: Header, key: unknown): number | undefined {
    return this.#collections.pages.positionOf(header, key);
  }

  spoil(): void {
    this.isSpoiled = true;
  }

  close(): void {
    this.isOpen = false;
    this.#restoreGlobals?.();
    this.#restoreGlobals = undefined;
  }

  /**
   * Writes the call's changes to the pages, and returns the state that replaces `before`.
   * `pageSlot` may page what has grown large within a slot.
   */
  takeBack(before: unknown, after: unknown, pageSlot: (slot: unknown) => unknown): unknown {
    const edits = new Map<View, Edit | undefined>();
    let state = after;
    try {
      state = this.#stored(after, edits, 0);
    } catch (error) {
      if (!(error instanceof MustBePlain || error instanceof Refusal)) throw error;
      // It stays as the handler left it, and meets the same checks as a small state.
      for (const view of this.#views.values()) view.whole();
      edits.clear();
    }
    if (this.#views.size === 0) this.#deleteUnlent(before);
    for (const view of this.#views.values()) {
      const edit = edits.get(view);
      if (edit === undefined) {
        this.#deleteUnlent(this.#collections.delete(view.header));
        continue;
      }
      const slots = edit.slots as Map<number, unknown>;
      for (const [position, slot] of slots) {
        if (weightOf(slot) === Infinity) slots.set(position, pageSlot(slot));
      }
      this.#deleteUnlent(this.#collections.edit(edit));
    }
    return state;
  }

  /** A copy that the handler cannot reach, with links in place of the views that stay paged. */
  #stored(value: unknown, edits: Map<View, Edit | undefined>, depth: number): unknown {
    if (typeof value === "function" || typeof value === "symbol") throw new MustBePlain();
    if (!isObject(value) || isDecimal(value)) return value;
    const storedPart = (part: unknown, below: number): unknown => this.#stored(part, edits, below);
    const view = this.#views.get(value);
    if (view === undefined) {
      const copy = copyLevel(value, storedPart, depth);
      if (copy === value) throw new MustBePlain();
      return copy;
    }
    if (edits.has(view)) throw new MustBePlain();
    edits.set(view, undefined);
    if (!staysPaged(view)) return storedPart(view.whole(), depth);
    const slots = new Map<number, unknown>();
    for (const [position, slot] of view.slots) slots.set(position, storedPart(slot, depth + 1));
    const after = { ...view.header, start: view.start, end: view.end, size: view.size };
    edits.set(view, { before: view.header, after, slots });
    return new PageLink(after);
  }

  /** Deletes the collections within a value that is gone. The handler may have moved those it saw. */
  #deleteUnlent(gone: unknown): void {
    forEachLink(gone, ({ header }) => {
      if (!this.#lentIds.has(header.id)) this.#deleteUnlent(this.#collections.delete(header));
    });
  }
}

/** One that is mostly deleted slots is made plain, and so is paged afresh. */
function staysPaged({ isWhole, size, start, end }: View): boolean {
  return !isWhole && size >= LARGE_SIZE / 2 && end - start <= 2 * size + LARGE_SIZE;
}
