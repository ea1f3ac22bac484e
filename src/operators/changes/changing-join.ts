import type { StateRange } from "../../log/step-data.js";
import { clone } from "../../values/clone.js";
import { hasNull, keyOf } from "../../values/key.js";
import type { RowChange } from "../runtime/item.js";
import type {
  KeyedItem,
  NewRow,
  Operator,
  StepContext,
  StepDefinition,
} from "../runtime/operator.js";
import { groupOf, readGroup } from "../runtime/sortable.js";
import type { Cell } from "../runtime/step-state.js";
import { notPromise } from "../stateless/transform.js";
import { plainRowId } from "./ledger.js";

/** Each side's rows are in a bucket of its name, under their key and id. */
const SIDES = ["left", "right"] as const;
type Side = (typeof SIDES)[number];
/** The rows whose pairs have yet to follow a change, each with the next row to meet. */
const PENDING = { left: "#left pending", right: "#right pending" } as const;
/** The pairs that match. Only an outer join needs them, to know when a row has none left. */
const PAIRS = "pairs";

/** A deleted row has no value, and stays until its pairs are gone. */
type StoredRow = [timeMs: number, pairs: number] | [timeMs: number, pairs: number, value: unknown];

export interface ChangingJoinOptions {
  readonly type: "inner" | "left" | "right" | "full";
  readonly where: ((left: unknown, right: unknown) => unknown) | undefined;
}

/** `join` of two changing tables: a row for each pair that shares a key now. */
export function changingJoin(options: ChangingJoinOptions): StepDefinition {
  return {
    layout: `${options.type} join of changes`,
    columns: [],
    canRefuseLate: false,
    holdBackMs: 0,
    create: (context) => new ChangingJoin(context, options),
    migrateCell(old) {
      const isRow = SIDES.some((side) => side === old.bucket);
      const row = old.value as StoredRow;
      return isRow && row.length === 3 ? [row[0], row[1], old.migrate(row[2], old.bucket)] : row;
    },
  };
}

interface Row {
  readonly side: Side;
  readonly rowId: string;
  readonly cell: Cell<StoredRow>;
}

class ChangingJoin implements Operator {
  constructor(
    private readonly context: StepContext,
    private readonly options: ChangingJoinOptions,
  ) {}

  *needs(inputs: readonly (readonly KeyedItem[])[]): Iterable<StateRange> {
    const keyIds = new Set(inputs.flat().map(({ keyId }) => keyId));
    for (const bucket of Object.values(PENDING)) {
      yield { bucket };
      for (const key of this.context.state.keysIn({ bucket })) keyIds.add(readGroup(key)[0]);
    }
    for (const keyId of keyIds) for (const bucket of [...SIDES, PAIRS]) yield rowsOf(bucket, keyId);
  }

  onItem({ keyId, timeMs, value, change }: KeyedItem, port: number): void {
    const { id, isDelete } = change as RowChange;
    const side = SIDES[port] as Side;
    const key = groupOf(keyId) + id;
    const cell = this.context.state.cell<StoredRow>(side, key);
    if (isDelete && cell.isEmpty) return;
    // An inner join counts no pairs, so it need not decode the row that it replaces.
    const pairs = this.options.type === "inner" ? 0 : (cell.value?.[1] ?? 0);
    cell.set(isDelete ? [timeMs, pairs] : [timeMs, pairs, value]);
    this.context.state.cell(PENDING[side], key).set("");
  }

  /** Pairing waits until here, so that a row that changes many times in a batch is paired once. */
  onBatchEnd(): void {
    for (const side of SIDES) {
      for (const key of this.context.state.keysIn({ bucket: PENDING[side] })) {
        if (!this.#pairAgain(side, key)) return;
      }
    }
  }

  /** False if it had to stop. */
  #pairAgain(side: Side, key: string): boolean {
    const { context } = this;
    const { state } = context;
    const [keyId, end] = readGroup(key);
    const pending = state.cell<string>(PENDING[side], key);
    const row = { side, rowId: key.slice(end), cell: state.cell<StoredRow>(side, key) };
    const otherSide = side === "left" ? "right" : "left";
    const others = rowsOf(otherSide, keyId);
    let isPaidFor = false;
    for (const other of hasNull(keyId)
      ? []
      : state.keysIn({ ...others, from: pending.value || others.from })) {
      isPaidFor = context.mayFire(context.outputWatermarkMs);
      if (!isPaidFor) return (pending.set(other), false);
      this.#meet(keyId, row, {
        side: otherSide,
        rowId: other.slice(end),
        cell: state.cell(otherSide, other),
      });
    }
    if (!isPaidFor && !context.mayFire(context.outputWatermarkMs)) return false;
    this.#tellIfAlone(keyId, row);
    if (row.cell.value?.length === 2) row.cell.set(undefined);
    pending.set(undefined);
    return true;
  }

  #meet(keyId: string, row: Row, other: Row): void {
    const [left, right] = row.side === "left" ? [row, other] : [other, row];
    const isPair = this.#matches(keyId, left, right);
    if (this.options.type === "inner") return this.#tell(keyId, left, right, isPair);

    const pair = this.context.state.cell(PAIRS, groupOf(keyId) + groupOf(left.rowId) + right.rowId);
    const gain = Number(isPair) - Number(pair.value !== undefined);
    if (gain !== 0) pair.set(isPair ? 1 : undefined);
    // A pair can have the identity of its left row alone, so what is gone is told first.
    if (gain < 0) this.#tell(keyId, left, right, false);
    for (const each of gain === 0 ? [] : [left, right]) {
      const stored = each.cell.value as StoredRow;
      stored[1] += gain;
      each.cell.set(stored);
      if (gain > 0 && stored[1] === 1) this.#tellAlone(keyId, each, false);
    }
    if (gain < 0) this.#tellIfAlone(keyId, other);
    if (isPair) this.#tell(keyId, left, right, true);
  }

  #matches(keyId: string, left: Row, right: Row): boolean {
    const [leftRow, rightRow] = [left.cell.value, right.cell.value];
    if (leftRow?.length !== 3 || rightRow?.length !== 3) return false;
    if (this.options.where === undefined) return true;
    const pair = { key: keyOf(keyId), left: clone(leftRow[2]), right: clone(rightRow[2]) };
    try {
      this.context.enterCallback();
      return Boolean(notPromise(this.options.where(pair.left, pair.right)));
    } catch (error) {
      this.context.refuse({ keyId, timeMs: Math.max(leftRow[0], rightRow[0]) }, pair, error);
      return false;
    }
  }

  #tellIfAlone(keyId: string, row: Row): void {
    const stored = row.cell.value as StoredRow;
    if (stored[1] === 0) this.#tellAlone(keyId, row, stored.length === 3);
  }

  #tellAlone(keyId: string, row: Row, isThere: boolean): void {
    if (this.options.type !== "full" && this.options.type !== row.side) return;
    if (row.side === "left") this.#tell(keyId, row, undefined, isThere);
    else this.#tell(keyId, undefined, row, isThere);
  }

  #tell(keyId: string, left: Row | undefined, right: Row | undefined, isThere: boolean): void {
    const [leftRow, rightRow] = [left?.cell.value, right?.cell.value];
    const row: NewRow = {
      keyId,
      timeMs: Math.max(leftRow?.[0] ?? -Infinity, rightRow?.[0] ?? -Infinity),
      identity: { key: keyOf(keyId), branch: branchOf(keyId, left, right) },
      isDelete: !isThere,
    };
    const valueOf = (stored: StoredRow | undefined): unknown => (stored ? clone(stored[2]) : null);
    const value = isThere && {
      key: keyOf(keyId),
      left: valueOf(leftRow),
      right: valueOf(rightRow),
    };
    this.context.emit(row, value);
  }
}

function rowsOf(bucket: string, keyId: string): StateRange & { readonly from: string } {
  return { bucket, from: groupOf(keyId), before: `${groupOf(keyId)}\uffff` };
}

/** Empty where both tables have the join's own key, so that a sink stores the row under just that. */
function branchOf(keyId: string, left: Row | undefined, right: Row | undefined): string {
  const plain = plainRowId(keyId);
  const leftPart = left === undefined ? null : left.rowId === plain ? "" : left.rowId;
  const rightPart = right === undefined || right.rowId === plain ? "" : right.rowId;
  return leftPart === "" && rightPart === "" ? "" : `.${JSON.stringify([leftPart, rightPart])}`;
}
