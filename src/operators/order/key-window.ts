// One key's events in a window that they join at one end and leave at the other.
//
// They lie in levels. Level 0 has a few of the oldest events and a few of the newest. Those between
// are in pages, and level 1 is a like queue whose entries are the totals of those pages, and so on.
// So a result takes a bounded number of merges, and a level is changed once for each page of the
// level below. Two stacks would need fewer merges, but they keep a total for each event, which is
// quadratic for an accumulator that grows, such as countDistinct's.
//
// Totals are worked out only for a result. Adding and removing thus run no user code, and a `merge`
// that throws costs only the rows that need it.
import type { StateRange } from "../../log/step-data.js";
import type { OldCell } from "../runtime/operator.js";
import { AFTER_NUMBERS, groupOf, sortableNumber } from "../runtime/sortable.js";
import type { Cell, StepState } from "../runtime/step-state.js";
import type { Accumulators } from "../stateful/reducer.js";
import type { Partials, Share } from "./partials.js";
import type { Instant } from "./place.js";

/** Levels by key and depth, and pages by key, depth and number. */
export const WINDOWS = "windows";

const PAGE_ENTRIES = 6;

export type WindowEvent = [own: Accumulators, timeMs: number, finerNs: number];
type PageEntry = [total: Accumulators | null, page: number];
type Entry = WindowEvent | PageEntry;

/** `oldest` is never empty, and `newest` only if there are no pages. */
type Level = [
  oldest: Entry[],
  newest: Entry[],
  pages: number,
  nextPage: number,
  totalOfPages: Accumulators | null,
];

export function windowRange(keyId: string): StateRange {
  const from = groupOf(keyId);
  return { bucket: WINDOWS, from, before: from + AFTER_NUMBERS };
}

export class KeyWindow {
  readonly #group: string;
  readonly #events: Cell<Level>;

  constructor(
    private readonly state: StepState,
    private readonly partials: Partials,
    keyId: string,
  ) {
    this.#group = groupOf(keyId);
    this.#events = state.cell(WINDOWS, this.#group + sortableNumber(0));
  }

  get oldest(): WindowEvent | undefined {
    return this.#events.value?.[0][0] as WindowEvent | undefined;
  }

  get newest(): WindowEvent | undefined {
    const level = this.#events.value;
    return (level?.[1].at(-1) ?? level?.[0].at(-1)) as WindowEvent | undefined;
  }

  /** Throws, and changes nothing, if the event does not fit those that are there. */
  add(share: Share, { timeMs, finerNs }: Instant): void {
    const level = this.#events.value;
    if (share.length > 1 && level) this.#check(share, level, 0);
    this.#push(0, [share[0], timeMs, finerNs]);
  }

  removeOldest(): void {
    this.#shift(0);
  }

  /** Gives the row the window's results. It throws what the user's code throws. */
  fill(row: Record<string, unknown>): void {
    const total = this.#events.value ? this.#totalOf(0) : this.partials.initial();
    this.partials.fill(row, total, () => this.#entriesOf(0).map(([own]) => own as Accumulators));
  }

  #push(depth: number, entry: Entry): void {
    const cell = this.#level(depth);
    const level = cell.value;
    if (level === undefined) return cell.set([[entry], [], 0, 0, null]);
    if (level[1].length >= PAGE_ENTRIES) {
      const page = level[3]++;
      this.#page(depth, page).set(level[1]);
      this.#push(depth + 1, [null, page]);
      level[1] = [];
      level[2]++;
      level[4] = null;
    }
    level[1].push(entry);
    cell.set(level);
  }

  #shift(depth: number): Entry {
    const cell = this.#level(depth);
    const level = cell.value as Level;
    const entry = level[0].shift() as Entry;
    if (level[0].length === 0 && level[2] > 0) {
      const page = this.#page(depth, this.#shift(depth + 1)[1]);
      level[0] = page.value as Entry[];
      page.set(undefined);
      level[2]--;
      level[4] = null;
    } else if (level[0].length === 0) {
      level[0] = level[1];
      level[1] = [];
    }
    cell.set(level[0].length === 0 ? undefined : level);
    return entry;
  }

  /** The caller may keep it, and change it. */
  #totalOf(depth: number): Accumulators {
    const cell = this.#level(depth);
    const level = cell.value as Level;
    const total = this.partials.initial();
    this.#mergeInto(total, level[0], depth, cell);
    if (level[2] > 0) {
      if (level[4] === null) {
        level[4] = this.#totalOf(depth + 1);
        cell.set(level);
      }
      this.partials.merge(total, level[4]);
    }
    this.#mergeInto(total, level[1], depth, cell);
    return total;
  }

  /** `home` is the cell that holds the entries. */
  #mergeInto(total: Accumulators, entries: Entry[], depth: number, home: Cell<unknown>): void {
    for (const entry of entries) {
      if (entry[0] === null) {
        const page = this.#page(depth - 1, entry[1]);
        const ofPage = this.partials.initial();
        this.#mergeInto(ofPage, page.value as Entry[], depth - 1, page);
        entry[0] = ofPage;
        home.set(home.value);
      }
      this.partials.merge(total, entry[0]);
    }
  }

  #check(share: Share, [oldest, newest, pages, , totalOfPages]: Level, depth: number): void {
    this.#checkEntries(share, oldest, depth);
    this.#checkEntries(share, newest, depth);
    if (totalOfPages) this.partials.check(share, totalOfPages);
    else if (pages > 0) this.#check(share, this.#level(depth + 1).value as Level, depth + 1);
  }

  #checkEntries(share: Share, entries: Entry[], depth: number): void {
    for (const [total, page] of entries) {
      if (total) this.partials.check(share, total);
      else this.#checkEntries(share, this.#page(depth - 1, page).value as Entry[], depth - 1);
    }
  }

  #entriesOf(depth: number): Entry[] {
    const [oldest = [], newest = [], pages = 0] = this.#level(depth).value ?? [];
    const paged = pages > 0 ? this.#entriesOf(depth + 1) : [];
    const between = paged.flatMap(([, page]) => this.#page(depth, page).value as Entry[]);
    return [...oldest, ...between, ...newest];
  }

  #level(depth: number): Cell<Level> {
    if (depth === 0) return this.#events;
    return this.state.cell(WINDOWS, this.#group + sortableNumber(depth));
  }

  #page(depth: number, page: number): Cell<Entry[]> {
    return this.state.cell(WINDOWS, this.#group + sortableNumber(depth) + sortableNumber(page));
  }
}

/** Events are migrated, and totals are dropped, to be worked out again. */
export function migrateWindowCell(old: OldCell, partials: Partials): unknown {
  const migrate = (entry: Entry): Entry =>
    isEvent(entry) ? [partials.migrate(entry[0], old), entry[1], entry[2]] : [null, entry[1]];
  const value = old.value as Level | Entry[];
  if (!isLevel(value)) return value.map(migrate);
  return [value[0].map(migrate), value[1].map(migrate), value[2], value[3], null] satisfies Level;
}

function isLevel(value: Level | Entry[]): value is Level {
  return typeof value[2] === "number";
}

function isEvent(entry: Entry): entry is WindowEvent {
  return entry.length === 3;
}
