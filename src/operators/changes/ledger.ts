// A row cannot be taken back by running the user's callbacks on it again, since they need not give
// the same twice. So a ledger stands before each consumer of changes, and remembers what it sent.
import type { RowIdentity } from "../../ports/sink.js";
import { type Evaluation, uidMinter } from "../runtime/evaluation.js";
import { withItems } from "../runtime/flow.js";
import { Item, type RowChange } from "../runtime/item.js";
import { groupOf, sortableNumber } from "../runtime/sortable.js";
import type { StepState } from "../runtime/step-state.js";
import type { Touched } from "../runtime/touched.js";
import type { Transform } from "../stateless/transform.js";

/**
 * One row that a result became. `branch` is what `flatMap` and `union` added to its identity. A
 * sink needs the whole row to find it again, and a step only its key id.
 */
type Sent = [branch: string, timeMs: number, valueOrKeyId: unknown];

export type Consumer = "sink" | "step";

/** Besides two for each result that changed, so that forgetting always keeps up. */
const FORGET_EACH_BATCH = 1000;

/** `makers` are the steps whose results lead here. Each has a bucket, named by its place. */
export function ledger(makers: readonly string[], consumer: Consumer): Transform {
  return async (input, step, evaluation) => {
    const book = new Ledger(evaluation.stateOf(step), consumer, evaluation);
    const rowsOf = byResult(input.items);
    for (const [place, maker] of makers.entries()) {
      const touched = evaluation.touchedBy(maker);
      if (touched) await book.enter(String(place), touched, rowsOf);
    }
    const { output } = book;
    // A delete has its own step's progress, and a `union` on the way may be further behind.
    for (const item of makers.length > 1 ? output : []) {
      item.progressMs = Math.min(item.progressMs, input.watermarks[item.slot] as number);
    }
    const ordered = consumer === "sink" ? deletesFirst(output) : output.sort(bySlot);
    return withItems(input, ordered);
  };
}

function deletesFirst(items: Item[]): Item[] {
  const deletes = items.filter(({ change }) => change?.isDelete);
  if (deletes.length === 0) return items;
  return deletes.concat(items.filter(({ change }) => !change?.isDelete));
}

function bySlot(a: Item, b: Item): number {
  return a.slot - b.slot;
}

function rowId(bucket: string, branch: string, resultId: string): string {
  return `${bucket}${branch} ${resultId}`;
}

/** The id of a row that is the only one of its key, and whose key has not changed on the way. */
export function plainRowId(keyId: string): string {
  return rowId("0", "", groupOf(keyId));
}

function byResult(items: readonly Item[]): Map<RowChange | undefined, Item[]> {
  const rows = new Map<RowChange | undefined, Item[]>();
  for (const item of items) {
    const others = rows.get(item.change);
    if (others) others.push(item);
    else rows.set(item.change, [item]);
  }
  return rows;
}

/** At each row's index, the one of `others` that has its branch. Mostly they line up already. */
function counterpartsOf(
  rows: readonly Sent[],
  others: readonly Sent[],
): readonly (Sent | undefined)[] {
  if (others.length === 0 || rows.every((row, at) => row[0] === others[at]?.[0])) return others;
  const byBranch = new Map(others.map((other) => [other[0], other]));
  return rows.map((row) => byBranch.get(row[0]));
}

class Ledger {
  readonly output: Item[] = [];
  readonly #nextUid: () => string;

  constructor(
    private readonly state: StepState,
    private readonly consumer: Consumer,
    private readonly evaluation: Evaluation,
  ) {
    this.#nextUid = uidMinter(state.step, evaluation);
  }

  async enter(
    bucket: string,
    { results, settledBeforeMs }: Touched,
    rowsOf: ReadonlyMap<RowChange | undefined, readonly Item[]>,
  ): Promise<void> {
    const { state } = this;
    const { gauge } = this.evaluation;
    const limit = FORGET_EACH_BATCH + 2 * results.length;
    const settled =
      settledBeforeMs === -Infinity
        ? undefined
        : { bucket, before: sortableNumber(Math.floor(settledBeforeMs)), limit };
    await state.load(function* () {
      for (const { change } of results) yield { bucket, from: change?.id, limit: 1 };
      if (settled) yield settled;
    });
    for (const result of results) {
      if (gauge.take(result.slot)) await gauge.rest();
      this.#replace(bucket, result, rowsOf.get(result.change) ?? []);
    }
    for (const id of settled ? state.keysIn(settled) : []) state.cell(bucket, id).set(undefined);
  }

  #replace(bucket: string, result: Item, rows: readonly Item[]): void {
    const { id } = result.change as RowChange;
    const identity = result.identity as RowIdentity;
    const isForSink = this.consumer === "sink";
    const cell = this.state.cell<Sent[]>(bucket, id);
    const before = cell.value ?? [];
    const now = rows.map((row): Sent => {
      const branch = (row.identity as RowIdentity).branch.slice(identity.branch.length);
      return [branch, row.timeMs, isForSink ? row.value : row.keyId];
    });
    const replaced = isForSink ? counterpartsOf(now, before) : undefined;
    for (let index = 0; index < rows.length; index++) {
      const row = rows[index] as Item;
      const old = replaced?.[index];
      const previous = old && { value: old[2], timeMs: old[1] };
      const change = { id: rowId(bucket, (now[index] as Sent)[0], id), isDelete: false, previous };
      this.#send(row.with(row.value), change);
    }
    const successors = counterpartsOf(before, now);
    for (let index = 0; index < before.length; index++) {
      const old = before[index] as Sent;
      const successor = successors[index];
      // A row whose key has changed must also leave the group that it was in.
      const stays = successor && (isForSink || successor[2] === old[2]);
      if (!stays) this.#takeBack(bucket, result, old);
    }
    cell.set(now.length > 0 ? now : undefined);
  }

  #takeBack(bucket: string, result: Item, [branch, timeMs, kept]: Sent): void {
    const { origin, progressMs, slot } = result;
    const identity = result.identity as RowIdentity;
    const isForSink = this.consumer === "sink";
    const value = isForSink ? kept : undefined;
    const item = new Item(value, this.#nextUid(), timeMs, origin, -Infinity, progressMs, slot);
    item.keyId = isForSink ? undefined : (kept as string);
    item.identity = { ...identity, branch: identity.branch + branch };
    const id = rowId(bucket, branch, (result.change as RowChange).id);
    this.#send(item, { id, isDelete: true });
  }

  #send(item: Item, change: RowChange): void {
    item.change = change;
    this.output.push(item);
    this.evaluation.gauge.add(item.value);
  }
}
