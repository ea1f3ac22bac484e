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
    const isDelete = ({ change }: Item): number => Number(change?.isDelete);
    const order = (a: Item, b: Item): number =>
      consumer === "sink" ? isDelete(b) - isDelete(a) : a.slot - b.slot;
    return withItems(input, book.output.sort(order));
  };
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
    const rowIdOf = (branch: string): string => rowId(bucket, branch, id);
    const cell = this.state.cell<Sent[]>(bucket, id);
    const gone = new Map(cell.value?.map((sent) => [sent[0], sent]));
    const now = rows.map((row): Sent => {
      const branch = (row.identity as RowIdentity).branch.slice(identity.branch.length);
      const old = gone.get(branch);
      // A row whose key has changed must also leave the group that it was in.
      if (isForSink || old?.[2] === row.keyId) gone.delete(branch);
      const previous = isForSink && old ? { value: old[2], timeMs: old[1] } : undefined;
      this.#send(row.with(row.value), { id: rowIdOf(branch), isDelete: false, previous });
      return [branch, row.timeMs, isForSink ? row.value : row.keyId];
    });
    for (const [branch, timeMs, kept] of gone.values()) {
      const { origin, progressMs, slot } = result;
      const value = isForSink ? kept : undefined;
      const item = new Item(value, this.#nextUid(), timeMs, origin, -Infinity, progressMs, slot);
      item.keyId = isForSink ? undefined : (kept as string);
      item.identity = { ...identity, branch: identity.branch + branch };
      this.#send(item, { id: rowIdOf(branch), isDelete: true });
    }
    cell.set(now.length > 0 ? now : undefined);
  }

  #send(item: Item, change: RowChange): void {
    item.change = change;
    this.output.push(item);
    this.evaluation.gauge.add(item.value);
  }
}
