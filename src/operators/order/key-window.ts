// One key's events in a window that they join at one end and leave at the other.
//
// They lie in levels. Level 0 has a few of the oldest events and a few of the newest. Those between
// are in pages, and level 1 is a like queue whose entries are the totals of those pages, and so on.
// So a result takes few merges, and a level changes once for each page of the level below. Two
// stacks would need fewer merges still, but they keep a total for each event, which is quadratic
// for an accumulator that grows, such as countDistinct's.
//
// Totals are worked out only for a result. Adding and removing thus run no user code, and a `merge`
// that throws costs only the rows that need it.
import type { StateRange } from "../../log/step-data.js";
import type { OldCell } from "../runtime/operator.js";
import { AFTER_NUMBERS, groupOf, sortableNumber } from "../runtime/sortable.js";
import type { Cell, StepState } from "../runtime/step-state.js";
import type { Accumulators } from "../stateful/reducer.js";
import { type Instant, isOlder } from "./held-event.js";
import type { Partials, Share } from "./partials.js";

/** Level 0 of each key, by its id. */
export const WINDOWS = "windows";
/** The other levels, by key and depth. */
const LEVELS = "levels";
/** By key, depth and number. */
const PAGES = "pages";

const PAGE_ENTRIES = 8;

/**
 * Entries side by side, since nested arrays take twice as long to store. An event is its time after
 * the window's base, its finer digits, and its accumulators. An entry of a higher level is a page's
 * number, whether its total is known, and that total.
 */
type Entries = unknown[];
const HEAD = 2;

/** `oldest` is never empty, and `newest` only if there are no pages. */
type Level = [
  oldest: Entries,
  newest: Entries,
  pages: number,
  nextPage: number,
  totalOfPages: Accumulators | null,
  baseMs: number,
];

type Page = [depth: number, entries: Entries];

export function windowRanges(keyId: string): StateRange[] {
  const from = groupOf(keyId);
  return [
    { bucket: WINDOWS, from: keyId, before: `${keyId}\0` },
    ...[LEVELS, PAGES].map((bucket) => ({ bucket, from, before: from + AFTER_NUMBERS })),
  ];
}

export class KeyWindow {
  readonly #events: Cell<Level>;
  readonly #width: number;

  constructor(
    private readonly state: StepState,
    private readonly partials: Partials,
    private readonly keyId: string,
  ) {
    this.#events = state.cell(WINDOWS, keyId);
    this.#width = HEAD + partials.storedColumns.length;
  }

  /** Undefined if the window is empty. */
  get newestMs(): number | undefined {
    const level = this.#events.value;
    if (level === undefined) return undefined;
    const entries = level[1].length > 0 ? level[1] : level[0];
    return level[5] + (entries[entries.length - this.#width] as number);
  }

  /** Throws, and changes nothing, if the event does not fit those that are there. */
  add(share: Share, { timeMs, finerNs }: Instant): void {
    const level = this.#events.value;
    if (level && this.partials.hasChecks(share)) this.#check(share, level, 0);
    const baseMs = level?.[5] ?? timeMs;
    const entries = this.#roomIn(0, baseMs);
    entries.push(timeMs - baseMs, finerNs);
    for (let column = 0; column < this.#width - HEAD; column++) entries.push(share[column]);
  }

  /**
   * Removes an event that is more than `spanMs` before the instant. One is a firing's worth, so it
   * gives false if there are more.
   */
  trim(to: Instant, spanMs: number): boolean {
    if (!this.#hasOlder(to, spanMs)) return true;
    this.removeOldest();
    return !this.#hasOlder(to, spanMs);
  }

  removeOldest(): void {
    this.#shift(0);
  }

  /** Gives the row the window's results. It throws what the user's code throws. */
  fill(row: Record<string, unknown>): void {
    const total = this.#events.value ? this.#totalOf(0) : this.partials.initial();
    this.partials.fill(row, total, (column) =>
      this.#entriesOf(0).filter((_, at) => at % this.#width === HEAD + column),
    );
  }

  #hasOlder(than: Instant, spanMs: number): boolean {
    const level = this.#events.value;
    if (level === undefined) return false;
    return isOlder(level[5] + (level[0][0] as number), level[0][1] as number, than, spanMs);
  }

  /** Where the level's next entry goes. */
  #roomIn(depth: number, baseMs: number): Entries {
    const cell = this.#level(depth);
    const level = cell.value ?? [[], [], 0, 0, null, baseMs];
    cell.set(level);
    if (level[0].length === 0) return level[0];
    if (level[1].length < PAGE_ENTRIES * this.#width) return level[1];
    const page = level[3]++;
    this.#page(depth, page).set([depth, level[1]]);
    const above = this.#roomIn(depth + 1, 0);
    for (let at = 0; at < this.#width; at++) above.push(at === 0 ? page : 0);
    level[2]++;
    level[4] = null;
    return (level[1] = []);
  }

  /** Gives the first field of the entry that it removed. */
  #shift(depth: number): number {
    const cell = this.#level(depth);
    const level = cell.value as Level;
    const first = level[0][0] as number;
    level[0] = level[0].slice(this.#width);
    if (level[0].length === 0 && level[2] > 0) {
      const page = this.#page(depth, this.#shift(depth + 1));
      level[0] = (page.value as Page)[1];
      page.set(undefined);
      level[2]--;
      level[4] = null;
    } else if (level[0].length === 0) {
      level[0] = level[1];
      level[1] = [];
    }
    cell.set(level[0].length === 0 ? undefined : level);
    return first;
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
      this.partials.merge(total, level[4], 0);
    }
    this.#mergeInto(total, level[1], depth, cell);
    return total;
  }

  /** `home` is the cell that holds the entries. */
  #mergeInto(total: Accumulators, entries: Entries, depth: number, home: Cell<unknown>): void {
    for (let at = 0; at < entries.length; at += this.#width) {
      if (lacksTotal(entries, at, depth)) {
        const page = this.#page(depth - 1, entries[at] as number);
        const ofPage = this.partials.initial();
        this.#mergeInto(ofPage, (page.value as Page)[1], depth - 1, page);
        entries.splice(at + 1, this.#width - 1, 1, ...ofPage);
        home.set(home.value);
      }
      this.partials.merge(total, entries, at + HEAD);
    }
  }

  #check(share: Share, [oldest, newest, pages, , totalOfPages]: Level, depth: number): void {
    this.#checkEntries(share, oldest, depth);
    this.#checkEntries(share, newest, depth);
    if (totalOfPages) this.partials.check(share, totalOfPages, 0);
    else if (pages > 0) this.#check(share, this.#level(depth + 1).value as Level, depth + 1);
  }

  #checkEntries(share: Share, entries: Entries, depth: number): void {
    for (let at = 0; at < entries.length; at += this.#width) {
      if (!lacksTotal(entries, at, depth)) this.partials.check(share, entries, at + HEAD);
      else this.#checkEntries(share, this.#entriesIn(depth - 1, entries[at]), depth - 1);
    }
  }

  #entriesOf(depth: number): Entries {
    const [oldest = [], newest = [], pages = 0] = this.#level(depth).value ?? [];
    const above = pages > 0 ? this.#entriesOf(depth + 1) : [];
    const numbers = above.filter((_, at) => at % this.#width === 0);
    return [oldest, ...numbers.map((page) => this.#entriesIn(depth, page)), newest].flat();
  }

  #entriesIn(depth: number, page: unknown): Entries {
    return (this.#page(depth, page as number).value as Page)[1];
  }

  #level(depth: number): Cell<Level> {
    if (depth === 0) return this.#events;
    return this.state.cell(LEVELS, groupOf(this.keyId) + sortableNumber(depth));
  }

  #page(depth: number, page: number): Cell<Page> {
    const key = groupOf(this.keyId) + sortableNumber(depth) + sortableNumber(page);
    return this.state.cell(PAGES, key);
  }
}

function lacksTotal(entries: Entries, at: number, depth: number): boolean {
  return depth > 0 && entries[at + 1] === 0;
}

export function isWindowBucket(bucket: string): boolean {
  return bucket === WINDOWS || bucket === LEVELS || bucket === PAGES;
}

/** Events are migrated, and totals are dropped, to be worked out again. */
export function migrateWindowCell(old: OldCell, partials: Partials): unknown {
  const oldWidth = HEAD + old.shape.columns.length;
  const migrate = (entries: Entries, areEvents: boolean): Entries =>
    Array.from({ length: entries.length / oldWidth }, (_, index) => {
      const [first, second, ...own] = entries.slice(index * oldWidth, (index + 1) * oldWidth);
      if (areEvents) return [first, second, ...partials.migrate(own, old)];
      return [first, 0, ...partials.storedColumns.map(() => 0)];
    }).flat();
  if (old.bucket === PAGES) {
    const [depth, entries] = old.value as Page;
    return [depth, migrate(entries, depth === 0)] satisfies Page;
  }
  const [oldest, newest, pages, nextPage, , baseMs] = old.value as Level;
  const ends = [oldest, newest].map((entries) => migrate(entries, old.bucket === WINDOWS));
  return [...ends, pages, nextPage, null, baseMs];
}
