import { applyChanges, emptyStep } from "../../../src/log/step-data.js";
import { processKeys } from "../../../src/operators/process/process.js";
import { Item } from "../../../src/operators/runtime/item.js";
import { StepState } from "../../../src/operators/runtime/step-state.js";

const ORIGIN = { source: "in", partition: "0", event: { sequenceNumber: 0, enqueuedAtMs: 0 } };

/** Runs `process` alone, with a new operator for each batch, and shows what it stores. */
export class Driver {
  data = emptyStep({ layout: "process", columns: [], version: 1 });
  /** Rows and dead letters, in order. */
  results = [];
  warnings = [];
  loggedCharacters = 0;
  /** How many firings a batch has room for. */
  room = () => Infinity;
  msPerAttempt = 0;
  loadsOnlyNeeds = false;

  constructor(handlers, ttlMs = Infinity) {
    this.deploy(handlers, ttlMs);
  }

  deploy(handlers, ttlMs = Infinity) {
    this.definition = processKeys(handlers, ttlMs);
  }

  /** An input is `{ key, t, watermark }` and anything else. The watermark follows its event. */
  batch(inputs, nowMs = 0) {
    for (let left = inputs; left !== undefined; nowMs += this.msPerAttempt)
      left = this.#attempt(left, nowMs);
  }

  /** Returns the inputs that are left, if the batch ran out of room. */
  #attempt(inputs, nowMs) {
    const { results } = this;
    const state = new StepState("p", this.loadsOnlyNeeds ? unloaded(this.data) : this.data);
    let room = this.room();
    let progressMs;
    const context = {
      state,
      nowMs,
      watermarkMs: this.data.watermarkMs,
      mayFire: (ms) => ((progressMs = ms), room-- > 0),
      enterCallback() {},
      warn: (message) => this.warnings.push(message),
      emit: ({ timeMs, cause }, row) =>
        results.push({ row, timeMs, ...(!cause && { progressMs }) }),
      refuse: (_, __, error) => results.push({ refused: error }),
    };
    const operator = this.definition.create(context);
    const items = inputs.map(({ key = "a" }) => ({ keyId: key }));
    const lastMs = Math.max(...inputs.map(({ watermark = -Infinity }) => watermark));
    state.load(() => operator.needs([items], lastMs));
    let taken = 0;
    operator.onWatermark(context.watermarkMs);
    for (; taken < inputs.length && room >= 0; taken++) {
      const { key = "a", t = 0, watermark = -Infinity } = inputs[taken];
      try {
        const item = new Item(inputs[taken], "uid", t, ORIGIN, -Infinity, -Infinity, 0);
        operator.onItem(Object.assign(item, { keyId: key }), 0);
      } catch (error) {
        results.push({ refused: error });
      }
      context.watermarkMs = Math.max(context.watermarkMs, watermark);
      operator.onWatermark(context.watermarkMs);
    }
    operator.onBatchEnd();
    this.nextEmitMs = operator.nextEmitMs();
    state.watermarkMs = context.watermarkMs;
    const changes = state.takeChanges();
    if (changes) applyChanges(this.data, changes);
    this.loggedCharacters += JSON.stringify(changes ?? "").length;
    return room >= 0 ? undefined : inputs.slice(taken);
  }

  rows() {
    return this.results.filter((result) => "row" in result).map(({ row }) => row);
  }

  /** Those other than the step's notes to itself. */
  buckets() {
    return [...this.data.buckets.keys()].filter((name) => name !== "#notes").sort();
  }
}

/** The same state, with no cell in memory until its range is loaded. */
function unloaded({ shape, watermarkMs, buckets }) {
  const data = { ...emptyStep(shape), watermarkMs };
  data.load = (ranges) => {
    for (const { bucket, from = "", before = "\uffff", limit } of ranges) {
      const stored = buckets.get(bucket) ?? new Map();
      const keys = [...stored.keys()].filter((key) => key >= from && key < before).sort();
      const cells = keys.slice(0, limit).flatMap((key) => [key, stored.get(key)]);
      applyChanges(data, { watermarkMs, droppedBuckets: [], buckets: [[bucket, cells]] });
    }
  };
  return data;
}

export const range = (length) => Array.from({ length }, (_, n) => n);
