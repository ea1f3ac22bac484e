// A large collection in a key's state is a run of numbered slots, kept in pages. A link takes its
// place. An array's slot is an item. Any other's is [key, value] or [member], or null once deleted.
import { OnceflowError } from "../../../errors.js";
import { copyLevel } from "../../../values/clone.js";
import { PageLink } from "../../../values/storable.js";

/** A dictionary is an object with no prototype. */
export type Kind = "array" | "map" | "set" | "object" | "dictionary";

export interface Header {
  readonly kind: Kind;
  /** Unique among its key's collections. */
  readonly id: number;
  readonly slotsPerPage: number;
  /** The first slot, which may be negative, and the one after the last. */
  readonly start: number;
  readonly end: number;
  /** How many of those are not deleted. */
  readonly size: number;
}

export type Link = PageLink<Header>;
export type Entry = [key: unknown, value?: unknown];
export type Page = readonly unknown[];
export type ReadPage = (pageKey: string) => Page | undefined;

export function isLink(value: unknown): value is Link {
  return value instanceof PageLink;
}

export function isObject(value: unknown): value is object {
  return typeof value === "object" && value !== null;
}

export function kindOf(value: object): Kind | undefined {
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Object.prototype) return "object";
  if (prototype === Array.prototype) return "array";
  if (prototype === Map.prototype) return "map";
  if (prototype === Set.prototype) return "set";
  return prototype === null ? "dictionary" : undefined;
}

export function pageKeyOf({ id }: Header, pageNumber: number): string {
  return `${id}:${pageNumber}`;
}

export function pageNumberOf({ slotsPerPage }: Header, position: number): number {
  return Math.floor(position / slotsPerPage);
}

export function* pageNumbersOf(header: Header): Generator<number> {
  const last = header.end > header.start ? pageNumberOf(header, header.end - 1) : -Infinity;
  for (let number = pageNumberOf(header, header.start); number <= last; number++) yield number;
}

export function slotAt(header: Header, position: number, read: ReadPage): unknown {
  const number = pageNumberOf(header, position);
  return pageAt(header, number, read)[position - number * header.slotsPerPage];
}

/** Deleted ones are left out. */
export function slotsOf(header: Header, read: ReadPage): unknown[] {
  const slots: unknown[] = [];
  for (const number of pageNumbersOf(header)) {
    const page = pageAt(header, number, read);
    const first = number * header.slotsPerPage;
    const until = Math.min(header.end - first, header.slotsPerPage);
    for (let offset = Math.max(header.start - first, 0); offset < until; offset++) {
      if (header.kind === "array" || page[offset] !== null) slots.push(page[offset]);
    }
  }
  return slots;
}

export function slotsFrom(collection: object, kind: Kind): unknown[] {
  if (kind === "array") return collection as unknown[];
  if (kind === "set") return Array.from(collection as Set<unknown>, (member) => [member]);
  return kind === "map" ? [...(collection as Map<unknown, unknown>)] : Object.entries(collection);
}

export function collectionFrom(slots: unknown[], kind: Kind): object {
  if (kind === "array") return slots;
  const entries = slots as [string, unknown][];
  if (kind === "set") return new Set(entries.map(([member]) => member));
  if (kind === "map") return new Map(entries);
  const fields = Object.fromEntries(entries);
  return kind === "object" ? fields : (Object.setPrototypeOf(fields, null) as object);
}

/** A copy with every link replaced by its collection. */
export function withoutLinks(value: unknown, read: ReadPage): unknown {
  const copy = (part: unknown, depth: number): unknown => {
    if (!isLink(part)) return isObject(part) ? copyLevel(part, copy, depth) : part;
    const slots = slotsOf(part.header, read).map((slot) => copy(slot, depth));
    return collectionFrom(slots, part.header.kind);
  };
  return copy(value, 0);
}

/** Visits the links in a value, but not those in their pages. */
export function forEachLink(value: unknown, visit: (link: Link) => void): void {
  if (!isObject(value)) return;
  if (isLink(value)) return visit(value);
  const kind = kindOf(value);
  if (kind === undefined) return;
  const isIterable = kind !== "object" && kind !== "dictionary";
  for (const part of isIterable ? (value as Iterable<unknown>) : Object.values(value)) {
    forEachLink(part, visit);
  }
}

function pageAt(header: Header, number: number, read: ReadPage): Page {
  const pageKey = pageKeyOf(header, number);
  const page = read(pageKey);
  if (page !== undefined) return page;
  throw new OnceflowError("LOG_DAMAGED", `page ${pageKey} of a key's state is missing.`);
}
