import { isDeepStrictEqual } from "node:util";
import { invalidPipeline, messageOf, OnceflowError } from "../../errors.js";
import type { Bucket } from "../../log/packed-bucket.js";
import { applyChanges, emptyStep, type StepData } from "../../log/step-data.js";
import { nodesOfKind, type StatefulNode } from "../../pipeline/nodes.js";
import type { Plan } from "../../pipeline/plan.js";
import { writtenNodes } from "../../pipeline/planner.js";
import { keyIdOf } from "../../values/key.js";
import { migratePart } from "../deploy/migration.js";
import { shapeOf, successorOf } from "../deploy/outline.js";
import type { FoundCell, ResultReader } from "./step-view.js";
import { viewOf } from "./step-views.js";

/** One of a key's cells, in state that has the shape of this code's step. */
export interface KeyCell extends FoundCell {
  readonly data: StepData;
}

/** A step of this code whose state holds a result for each key. */
export class ReadableStep {
  readonly node: StatefulNode;
  readonly where: string;
  readonly #plan: Plan;
  readonly #reader: ResultReader;
  readonly #isKeyed: boolean;

  /** Throws if the plan has no such step. */
  constructor(plan: Plan, name: string) {
    const steps = nodesOfKind(plan.nodes, "stateful");
    const node = steps.find((step) => step.name === name);
    this.where = `readState of "${String(name)}" in pipeline "${plan.name}"`;
    if (node === undefined) {
      const names = steps.map((step) => `"${step.name}"`).join(", ") || "none";
      throw invalidPipeline(this.where, `there is no such stateful step. It has ${names}.`);
    }
    const view = viewOf(node.definition.layout);
    if (view?.result === undefined) {
      throw invalidPipeline(
        this.where,
        `that step is ${view?.name ?? node.definition.layout}, which keeps no result to read. ` +
          "Put an aggregate after it, or latest if its rows are appended, and read that.",
      );
    }
    this.node = node;
    this.#plan = plan;
    this.#reader = view.result;
    const [input] = writtenNodes(plan.nodes).find((other) => other.name === name)?.inputs ?? [];
    this.#isKeyed = !input?.startsWith("oneGroup#");
  }

  keyIdOf(key: unknown): string {
    const refuse = (problem: string) =>
      new OnceflowError("INVALID_INPUT", `${this.where}: ${problem}.`);
    if (!this.#isKeyed && key != null) throw refuse("that step has no key. Leave the key out");
    try {
      return keyIdOf(this.#isKeyed ? key : null);
    } catch (error) {
      const isMissing = key === undefined;
      throw refuse(isMissing ? "the key is undefined. Give what keyBy gives" : messageOf(error));
    }
  }

  /** The key's cells among some that a shard holds for the step, whichever version wrote them. */
  cellsIn(stored: StepData, keyId: string): KeyCell[] {
    if (stored.buckets.size === 0) return [];
    const isUpToDate = isDeepStrictEqual(stored.shape, shapeOf(this.node));
    const data = isUpToDate ? stored : this.#upgraded(stored, keyId);
    return Array.from(this.#reader.find(data, keyId), (cell) => ({ ...cell, data }));
  }

  /** What the caller gets. It is decoded anew, so it shares nothing with the state. */
  resultOf(cells: readonly KeyCell[], keyId: string): unknown {
    const { definition } = this.node;
    const reader = this.#reader;
    const results = cells.map((cell) => reader.read(cell.data, definition, cell, keyId));
    if (cells.length === 0 && !this.#isKeyed && reader.ofNoRows) {
      results.push(reader.ofNoRows(definition));
    }
    if (!this.#isKeyed) for (const row of results) delete (row as { key?: unknown }).key;
    return reader.hasWindows ? (results as WindowRow[]).sort(byWindow) : results[0];
  }

  /** Does to one key's cells what the shard's upgrade will do to all, or throws what that will. */
  #upgraded(stored: StepData, keyId: string): StepData {
    successorOf(this.#plan, this.node.name, stored.shape);
    const own = emptyStep(stored.shape);
    const unchanged = { step: "", watermarkMs: stored.watermarkMs, droppedBuckets: [] };
    for (const { bucket, name, text } of this.#reader.find(stored, keyId)) {
      applyChanges(own, { ...unchanged, buckets: [[bucket, [name, text]]] });
    }
    const parts = this.#reader.partsBucketOf?.(keyId);
    if (parts !== undefined && stored.buckets.has(parts)) {
      own.buckets.set(parts, stored.buckets.get(parts) as Bucket);
    }
    const upgraded = emptyStep(shapeOf(this.node));
    const { written } = migratePart(this.#plan, this.node, own, Infinity);
    applyChanges(upgraded, { ...unchanged, buckets: written });
    return upgraded;
  }
}

interface WindowRow {
  readonly windowStart: Date;
  readonly windowEnd: Date;
}

function byWindow(a: WindowRow, b: WindowRow): number {
  return +a.windowStart - +b.windowStart || +a.windowEnd - +b.windowEnd;
}
