import { copyLevel } from "../../../values/clone.js";
import { PageLink } from "../../../values/storable.js";
import type { KeyPages } from "./key-pages.js";
import {
  type Entry,
  type Header,
  isObject,
  type Kind,
  kindOf,
  type Link,
  pageKeyOf,
  pageNumberOf,
  pageNumbersOf,
  slotsFrom,
  slotsOf,
} from "./links.js";
import { weightOf } from "./weight.js";

/** An array mostly changes at its ends, but other collections anywhere, so their pages are smaller. */
const ARRAY_PAGE_WEIGHT = 512;
const OTHER_PAGE_WEIGHT = 256;

/** What one call did to a collection. */
export interface Edit {
  readonly before: Header;
  readonly after: Header;
  /** By position. All lie between the ends of `after`. */
  readonly slots: ReadonlyMap<number, unknown>;
}

/** Makes, changes and deletes the paged collections of one key. */
export class Collections {
  constructor(
    readonly pages: KeyPages,
    public count: number,
    public nextId: number,
  ) {}

  /** A copy in which links replace the large collections. */
  readonly paged = (value: unknown, depth = 0): unknown => {
    if (!isObject(value)) return value;
    const kind = kindOf(value);
    // `copyLevel` hands over the entries of a Map or Set as one array, which is not to be paged.
    const copy =
      kind === "map" || kind === "set"
        ? copyLevel(value, (entries) => this.#pagedEntries(entries as unknown[], kind), depth)
        : copyLevel(value, this.paged, depth);
    if (kind === undefined || weightOf(copy) !== Infinity) return copy;
    return this.#create(slotsFrom(copy as object, kind), kind);
  };

  /** Returns the slots that were replaced or removed. */
  edit({ before, after, slots }: Edit): unknown[] {
    const { pages } = this;
    const copies = new Map<number, unknown[]>();
    const old: unknown[] = [];
    const isKeyed = before.kind !== "array";
    const put = (position: number, slot: unknown): void => {
      const number = pageNumberOf(before, position);
      let page = copies.get(number);
      if (!page) copies.set(number, (page = pages.read(pageKeyOf(before, number))?.slice() ?? []));
      const offset = position - number * before.slotsPerPage;
      while (page.length <= offset) page.push(null);
      const was = page[offset];
      page[offset] = slot;
      if (was !== null) old.push(was);
      if (!isKeyed || (was === null) === (slot === null)) return;
      pages.setPosition(before, ((was ?? slot) as Entry)[0], slot === null ? undefined : position);
    };
    for (let at = before.start; at < Math.min(after.start, before.end); at++) put(at, null);
    for (let at = Math.max(after.end, before.start); at < before.end; at++) put(at, null);
    // A key may have been deleted and added again, so deletions go first.
    for (const [position, slot] of slots) if (slot === null) put(position, null);
    for (const [position, slot] of slots) if (slot !== null) put(position, slot);
    for (const [number, page] of copies) {
      const first = number * after.slotsPerPage;
      const isInUse = first < after.end && first + after.slotsPerPage > after.start;
      pages.write(pageKeyOf(after, number), isInUse ? page : undefined);
    }
    return old;
  }

  /** Returns its slots. */
  delete(header: Header): unknown[] {
    const { pages } = this;
    const slots = slotsOf(header, pages.read);
    for (const number of pageNumbersOf(header)) pages.write(pageKeyOf(header, number), undefined);
    if (header.kind !== "array") {
      for (const [key] of slots as Entry[]) pages.setPosition(header, key, undefined);
    }
    this.count--;
    return slots;
  }

  #pagedEntries(entries: unknown[], kind: Kind): unknown[] {
    return entries.map((entry) =>
      kind === "set" ? this.paged(entry) : (entry as Entry).map((part) => this.paged(part)),
    );
  }

  #create(slots: unknown[], kind: Kind): Link {
    const size = slots.length;
    const slotWeight = slots.reduce<number>((sum, slot) => sum + weightOf(slot), 0) / size;
    const pageWeight = kind === "array" ? ARRAY_PAGE_WEIGHT : OTHER_PAGE_WEIGHT;
    const slotsPerPage = Math.ceil(pageWeight / Math.max(slotWeight, 2));
    const header = { kind, id: this.nextId++, slotsPerPage, start: 0, end: size, size };
    for (const number of pageNumbersOf(header)) {
      const page = slots.slice(number * slotsPerPage, (number + 1) * slotsPerPage);
      this.pages.write(pageKeyOf(header, number), page);
    }
    if (kind !== "array") {
      (slots as Entry[]).forEach(([key], position) =>
        this.pages.setPosition(header, key, position),
      );
    }
    this.count++;
    return new PageLink(header);
  }
}
