import type { StateRange } from "../../log/step-data.js";
import { Refusal } from "../../errors.js";
import { keyOf } from "../../values/key.js";
import type { RowChange } from "../runtime/item.js";
import {
  anyLaterTime,
  behindWatermark,
  type KeyedItem,
  type NewRow,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import { groupOf, numberAt, numberEnd, readGroup, sortableNumber } from "../runtime/sortable.js";
import type { StepState } from "../runtime/step-state.js";
import { type Columns, Reducer, storedColumnsOf } from "../stateful/reducer.js";
import type { Span } from "../windows/window.js";
import { BRANCHES, MergingTally } from "./merging-tally.js";
import { canRetract, RetractingTally } from "./retracting-tally.js";
import { type Group, SHARES, type Tally } from "./tally.js";

/** Each key's group, or under windows each window's and key's, in order of the windows' ends. */
export const GROUPS = "groups";
/** The groups that each row is in, under its time, key and id. Only rows that settle are here. */
const SETTLING = "settling";

export type StoredGroup = [rows: number, latestMs: number, totals: unknown];

export interface ChangingAggregateOptions {
  readonly columns: Columns;
  readonly windows?: { readonly description: string; spansOf(item: KeyedItem): readonly Span[] };
  readonly emit: "append" | "changes";
  /** Whether no row changes once the watermark has passed its time. Windows need that. */
  readonly settles: boolean;
  /** Whether a group with no rows still has a result, as the one of a whole stream does. */
  readonly keepsEmpty: boolean;
}

/** `aggregate` of a stream whose rows are replaced and deleted. */
export function changingAggregate(options: ChangingAggregateOptions): StepDefinition {
  const { columns, windows, emit, settles } = options;
  const over = windows ? ` over ${windows.description} with emit "${emit}"` : "";
  return {
    layout: `aggregate of ${settles ? "windows' " : ""}changes${over}`,
    columns: storedColumnsOf(columns),
    aggregates: columns,
    canRefuseLate: windows !== undefined,
    canMigrate: false,
    holdBackMs: 0,
    ...(settles && { nextDueAfter: anyLaterTime }),
    ...(windows && { settlesAfterMs: 0 }),
    create: (context) => new ChangingAggregate(context, options),
    migrateCell: (old) => old.value,
  };
}

export function tallyOf(state: StepState, columns: Columns): Tally {
  return canRetract(columns)
    ? new RetractingTally(state, columns)
    : new MergingTally(state, new Reducer(columns));
}

interface OpenGroup extends Group<unknown> {
  rows: number;
  latestMs: number;
  isChanged: boolean;
}

class ChangingAggregate implements Operator {
  heldAtMs: number | undefined;
  readonly #tally: Tally;
  readonly #reducer: Reducer;
  readonly #open = new Map<string, OpenGroup>();

  constructor(
    private readonly context: StepContext,
    private readonly options: ChangingAggregateOptions,
  ) {
    this.#tally = tallyOf(context.state, options.columns);
    this.#reducer = new Reducer(options.columns);
  }

  *needs(inputs: readonly (readonly KeyedItem[])[]): Iterable<StateRange> {
    // A row that settles may be of any group.
    if (this.options.settles) {
      return yield* [GROUPS, SHARES, BRANCHES, SETTLING].map((bucket) => ({ bucket }));
    }
    for (const keyId of new Set(inputs.flat().map((item) => item.keyId))) {
      const range = { from: groupOf(keyId), before: `${groupOf(keyId)}\uffff` };
      for (const bucket of [GROUPS, SHARES, BRANCHES]) yield { bucket, ...range };
    }
  }

  /** A row whose new version is refused leaves its groups, since the old one is no longer true. */
  onItem(item: KeyedItem): void {
    const { context } = this;
    const { id, isDelete, partition } = item.change as RowChange;
    // Under `partitioned: true`, each partition can have a result of its own for one key.
    const rowId = partition === undefined ? id : `${id} ${partition}`;
    const { settles, windows } = this.options;
    if (settles && item.timeMs < context.watermarkMs) return this.#late(item, isDelete);

    const own = groupOf(item.keyId);
    const place = settles
      ? context.state.cell<string[]>(SETTLING, sortableNumber(item.timeMs) + own + rowId)
      : undefined;
    for (const id of place ? (place.value ?? []) : [own]) {
      const group = this.#group(id);
      if (this.#tally.remove(group, rowId)) this.#count(group, -1, item);
    }
    place?.set(undefined);
    if (isDelete) return;

    const share = this.#tally.shareOf(item);
    const ids = windows?.spansOf(item).map((span) => spanKey(span) + own) ?? [own];
    const groups = ids.map((id) => this.#group(id));
    for (const group of groups) this.#tally.check(group, share);
    for (const group of groups) {
      this.#tally.add(group, rowId, share);
      this.#count(group, 1, item);
    }
    place?.set(ids);
  }

  onWatermark(watermarkMs: number): void {
    if (!this.options.settles) return;
    const { context } = this;
    for (const key of context.state.keysIn({ bucket: SETTLING })) {
      if (numberAt(key) >= watermarkMs) break;
      if (!this.#mayFire()) return;
      this.#settle(key);
    }
    if (this.options.windows === undefined) return;
    for (const id of context.state.keysIn({ bucket: GROUPS })) {
      if (numberAt(id) > watermarkMs || !this.#mayFire()) return;
      this.#close(this.#group(id));
    }
  }

  onBatchEnd(): void {
    for (const group of this.#open.values()) {
      if (group.isChanged && this.options.emit === "changes") this.#emit(group);
      this.#store(group);
    }
    this.#open.clear();
    this.heldAtMs = undefined;
  }

  nextEmitMs(): number {
    // Under "changes" too: an open window must hold later steps back while its input is idle.
    return this.#firstEndMs();
  }

  #firstEndMs(): number {
    const id = this.options.windows && this.context.state.firstKey({ bucket: GROUPS });
    return id === undefined ? Infinity : numberAt(id);
  }

  #mayFire(): boolean {
    return this.context.mayFire(Math.min(this.context.outputWatermarkMs, this.#firstEndMs() - 1));
  }

  #late(item: KeyedItem, isDelete: boolean): void {
    const reason = behindWatermark(item, this.context.watermarkMs);
    // On a `.late` stream a delete would pass for a row.
    if (this.options.windows && !isDelete) return this.context.late(item, reason);
    const remedy = "The step went on while this input was silent. Raise its idleTimeout";
    throw new Refusal("LATE", `${reason}. ${remedy}`);
  }

  #group(id: string): OpenGroup {
    let group = this.#open.get(id);
    if (group !== undefined) return group;
    const stored = this.context.state.cell<StoredGroup>(GROUPS, id).value;
    const [rows, latestMs, totals] = stored ?? [0, -Infinity, this.#tally.initial()];
    this.#open.set(id, (group = { id, rows, latestMs, totals, isChanged: false }));
    return group;
  }

  #count(group: OpenGroup, rows: number, { timeMs }: KeyedItem): void {
    group.rows += rows;
    group.latestMs = Math.max(group.latestMs, timeMs);
    // From now on its window can be found closed, within this batch too.
    if (!group.isChanged) this.#store(group, true);
    group.isChanged = true;
    if (this.options.emit === "changes") this.heldAtMs ??= this.context.watermarkMs;
  }

  #store({ id, rows, latestMs, totals }: OpenGroup, evenIfEmpty = false): void {
    const cell = this.context.state.cell<StoredGroup>(GROUPS, id);
    cell.set(rows > 0 || evenIfEmpty ? [rows, latestMs, totals] : undefined);
  }

  #settle(key: string): void {
    const place = this.context.state.cell<string[]>(SETTLING, key);
    const own = key.slice(numberEnd(key));
    const [keyId, end] = readGroup(own);
    for (const id of place.value as string[]) {
      try {
        this.#tally.settle(this.#group(id), own.slice(end));
      } catch (error) {
        this.context.refuse({ keyId, timeMs: numberAt(key) }, undefined, error);
        this.#group(id).isChanged = true;
      }
    }
    place.set(undefined);
  }

  #close(group: OpenGroup): void {
    if (this.options.emit === "append" ? group.rows > 0 : group.isChanged) this.#emit(group);
    this.#open.delete(group.id);
    this.context.state.cell(GROUPS, group.id).set(undefined);
  }

  #emit(group: OpenGroup): void {
    const { context } = this;
    const { keyId, span } = readGroupId(group.id, this.options.windows !== undefined);
    const rowOf = (): NewRow => ({
      keyId,
      timeMs: span ? span.endMs - 1 : group.latestMs,
      identity: {
        key: keyOf(keyId),
        windowStartMs: span?.startMs,
        windowEndMs: span?.endMs,
        branch: "",
      },
    });
    if (group.rows === 0 && !this.options.keepsEmpty) {
      return context.emit({ ...rowOf(), isDelete: true }, undefined);
    }
    let accumulators;
    try {
      context.enterCallback();
      accumulators = this.#tally.accumulatorsOf(group);
    } catch (error) {
      return context.refuse(rowOf(), undefined, error);
    }
    this.#reducer.emit(context, keyId, accumulators, span ?? group.latestMs);
  }
}

function spanKey({ startMs, endMs }: Span): string {
  return sortableNumber(endMs) + sortableNumber(startMs);
}

export function readGroupId(id: string, isWindowed: boolean): { keyId: string; span?: Span } {
  if (!isWindowed) return { keyId: readGroup(id)[0] };
  const start = numberEnd(id);
  const span = { startMs: numberAt(id, start), endMs: numberAt(id) };
  return { keyId: readGroup(id.slice(numberEnd(id, start)))[0], span };
}
