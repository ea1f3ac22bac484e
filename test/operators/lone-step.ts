import { applyChanges, emptyStep } from "../../src/log/step-data.js";
import { HubOrigin, Item } from "../../src/operators/runtime/item.js";
import { StepState } from "../../src/operators/runtime/step-state.js";

const SHAPE = { layout: "test", columns: [], version: 1 };

/** Runs one operator with no engine: made anew for each batch, and stopped after so many firings. */
export class LoneStep {
  data = emptyStep(SHAPE);
  rows = [];
  watermarkMs = -Infinity;
  /** The most rows that one batch emitted, and the most cells that one held. */
  most = { rows: 0, cells: 0 };
  /** What the step said that it waits for, after each `run`. */
  nextEmits = [];

  /** With `isRemote`, a batch sees only the cells that the operator says that it needs. */
  constructor(definition, { firings = Infinity, isRemote = false } = {}) {
    Object.assign(this, { definition, firings, isRemote });
  }

  /** Each event is `{ key, timeMs, port, id, watermarkMs }`. Its watermark comes after it. */
  async run(events) {
    const waiting = [...events];
    while (!(await this.#batch(waiting)));
    return this;
  }

  async #batch(waiting) {
    const state = new StepState("step", this.isRemote ? remoteViewOf(this.data) : this.data);
    const rowsBefore = this.rows.length;
    let firingsLeft = this.firings;
    const take = (value, timeMs, cause) =>
      this.rows.push({ value, timeMs, cause: cause?.origin.event.sequenceNumber });
    const context = {
      state,
      outputWatermarkMs: this.watermarkMs,
      watermarkFor: () => this.watermarkMs,
      mayFire: () => firingsLeft-- > 0,
      emit: ({ timeMs, cause }, value) => take(value, timeMs, cause),
      pass: (item) => take(item.value, item.timeMs, item),
      late: (item) => take("late", item.timeMs, item),
    };
    const operator = this.definition.create(context);
    const inputs = [0, 1].map((port) => waiting.filter((e) => e.port === port).map(itemOf));
    const reachMs = Math.max(this.watermarkMs, ...waiting.map((e) => e.watermarkMs ?? -Infinity));
    await state.load(() => operator.needs(inputs, reachMs));

    operator.onWatermark(this.watermarkMs);
    while (waiting.length > 0 && firingsLeft >= 0) {
      const event = waiting.shift();
      if (event.key !== undefined) operator.onItem(itemOf(event), event.port);
      this.watermarkMs = Math.max(this.watermarkMs, event.watermarkMs ?? -Infinity);
      if (firingsLeft >= 0) operator.onWatermark(this.watermarkMs);
    }
    operator.onBatchEnd?.();
    const isDone = firingsLeft >= 0;
    if (isDone) this.nextEmits.push(operator.nextEmitMs?.());
    this.most.rows = Math.max(this.most.rows, this.rows.length - rowsBefore);
    this.most.cells = Math.max(this.most.cells, state.openCells);
    const changes = state.takeChanges(this.watermarkMs);
    if (changes) applyChanges(this.data, changes);
    return isDone;
  }
}

function itemOf({ key, timeMs, id }) {
  const event = { sequenceNumber: id, enqueuedAtMs: 0, body: Buffer.from("the body") };
  const item = new Item(id, undefined, timeMs, new HubOrigin("in", "0", event), -Infinity, 0, 0);
  return Object.assign(item, { keyId: key });
}

/** The buckets' names are known, but a cell is there only once it has been asked for. */
function remoteViewOf({ buckets, watermarkMs }) {
  const view = {
    ...emptyStep(SHAPE),
    buckets: new Map([...buckets.keys()].map((name) => [name, new Map()])),
    watermarkMs,
    async load(ranges) {
      for (const { bucket, from = "", before, limit } of ranges) {
        const cells = [...(buckets.get(bucket) ?? [])]
          .filter(([key]) => key >= from && (before === undefined || key < before))
          .sort(([a], [b]) => (a < b ? -1 : 1))
          .slice(0, limit);
        if (cells.length === 0) continue;
        applyChanges(view, { watermarkMs, droppedBuckets: [], buckets: [[bucket, cells.flat()]] });
      }
    },
  };
  return view;
}
