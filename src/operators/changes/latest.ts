import type { StateRange } from "../../log/step-data.js";
import { keyOf } from "../../values/key.js";
import { type Item, onItems } from "../runtime/item.js";
import type { KeyedItem, Operator, StepContext, StepDefinition } from "../runtime/operator.js";
import { type AnyCallback, notPromise } from "../stateless/transform.js";
import { isOlder, type Stamp, stampOf } from "./version-order.js";

const BUCKET = "";

/** A deleted key keeps its stamp, so that an older event cannot bring it back. */
export type Version = [stamp: Stamp] | [stamp: Stamp, event: unknown];

export type IsDelete = (item: Item) => boolean;

/** A change feed's own word counts with or without the user's test. */
export function deleteTestOf(callback: AnyCallback | undefined): IsDelete {
  const test = callback && onItems(callback);
  return (item) => item.isDeleteEvent || Boolean(notPromise(test?.(item)));
}

export function latest(isDelete: IsDelete): StepDefinition {
  return {
    layout: "latest",
    columns: [],
    canRefuseLate: false,
    holdBackMs: 0,
    create: (context) => new Latest(context, isDelete),
    migrateCell(old) {
      const version = old.value as Version;
      return version.length === 1 ? version : [version[0], old.migrate(version[1])];
    },
  };
}

class Latest implements Operator {
  heldAtMs: number | undefined;
  readonly #changed = new Map<string, KeyedItem>();

  constructor(
    private readonly context: StepContext,
    private readonly isDelete: IsDelete,
  ) {}

  *needs(inputs: readonly (readonly KeyedItem[])[]): Iterable<StateRange> {
    for (const { keyId } of inputs.flat()) yield { bucket: BUCKET, from: keyId, limit: 1 };
  }

  onItem(item: KeyedItem): void {
    const isDelete = this.isDelete(item);
    const cell = this.context.state.cell<Version>(BUCKET, item.keyId);
    const stamp = stampOf(item);
    // The time mostly settles it, and then the event that is replaced need not be decoded.
    const isLater = item.timeMs > (cell.leadingNumber ?? Infinity);
    if (!isLater && cell.value && isOlder(stamp, cell.value[0])) return;
    cell.set(isDelete ? [stamp] : [stamp, item.value]);
    this.#changed.set(item.keyId, item);
    this.heldAtMs ??= this.context.watermarkMs;
  }

  onBatchEnd(): void {
    for (const [keyId, { timeMs, finerNs, origin, value }] of this.#changed) {
      const isDelete = this.context.state.peek<Version>(BUCKET, keyId)?.length === 1;
      const identity = { key: keyOf(keyId), branch: "" };
      const cause = { origin, watermarkMs: -Infinity };
      this.context.emit({ keyId, timeMs, finerNs, identity, isDelete, cause }, value);
    }
    this.#changed.clear();
    this.heldAtMs = undefined;
  }
}
