import { invalidPipeline } from "../errors.js";
import { lookup, type Reference, referenceSourceOf } from "../operators/stateless/lookup.js";
import { mapAsync, type MapAsyncOptions } from "../operators/stateless/map-async.js";
import { mapBatch } from "../operators/stateless/map-batch.js";
import {
  type AnyCallback,
  filter,
  flatMap,
  keyBy,
  map,
  type Transform,
  withoutKey,
} from "../operators/stateless/transform.js";
import type { Sink } from "../ports/sink.js";
import {
  checkFlag,
  checkFunction,
  checkName,
  checkOptionNames,
  checkSyncFunction,
} from "../options/checks.js";
import { problemOfInputs, problemOfSink } from "./emit-rules.js";
import type { Graph } from "./graph.js";
import { APPEND_ONLY, type Node, type TransformNode } from "./nodes.js";
import { aggregateSteps } from "./steps/aggregate.js";
import { dedupeSteps } from "./steps/dedupe.js";
import { joinSteps } from "./steps/join.js";
import { stepsOfChanges } from "./steps/of-changes.js";
import { orderSteps } from "./steps/order.js";
import { processSteps } from "./steps/process.js";
import { tableSteps } from "./steps/table.js";
import type { Step, Upstream } from "./steps/upstream.js";
import { windowSteps } from "./steps/window.js";
import type { AsyncCallback } from "./streams.js";

const STATEFUL_STEPS = [
  aggregateSteps,
  windowSteps,
  dedupeSteps,
  joinSteps,
  orderSteps,
  tableSteps,
  processSteps,
  stepsOfChanges,
];

/** The one implementation of the stream types in streams.ts, which keep track of the types. */
export class StreamBuilder {
  readonly #graph: Graph;
  readonly #node: Node;
  readonly #isKeyed: boolean;
  readonly #upstream: Upstream;
  #late: StreamBuilder | undefined;

  constructor(graph: Graph, node: Node, isKeyed: boolean) {
    this.#graph = graph;
    this.#node = node;
    this.#isKeyed = isKeyed;
    this.#upstream = {
      graph,
      node,
      isKeyed,
      stateful: (name, define, ...others) => this.#stateful(name, define, others),
      upstreamOf: (stream, step) => this.#asStream(stream, step).#upstream,
    };
    Object.assign(this, ...STATEFUL_STEPS.map((methodsOf) => methodsOf(this.#upstream)));
  }

  map(callback: AnyCallback): StreamBuilder {
    return this.#transform("map", (where) => map(checkSyncFunction(callback, where)));
  }

  filter(callback: AnyCallback): StreamBuilder {
    return this.#transform("filter", (where) => filter(checkSyncFunction(callback, where)));
  }

  flatMap(callback: AnyCallback): StreamBuilder {
    return this.#transform("flatMap", (where) => flatMap(checkSyncFunction(callback, where)));
  }

  mapAsync(callback: AsyncCallback<unknown, unknown>, options?: MapAsyncOptions): StreamBuilder {
    return this.#transform("mapAsync", (where) =>
      mapAsync(checkFunction(callback, where), options ?? {}, where),
    );
  }

  mapBatch(callback: Parameters<typeof mapBatch>[0]): StreamBuilder {
    const shape = { ...this.#node.shape, keyed: false };
    const create = (where: string): Transform => {
      if (shape.emit !== "changes") return mapBatch(checkFunction(callback, where));
      throw invalidPipeline(where, "its rows could not be traced, to delete them. Use mapAsync.");
    };
    return this.#transform("mapBatch", create, { shape }, false);
  }

  lookup(
    reference: Reference<unknown>,
    key: AnyCallback,
    combine: (event: unknown, row: unknown) => unknown,
  ): StreamBuilder {
    const source = referenceSourceOf(reference, this.#graph.at("lookup"));
    return this.#transform(
      "lookup",
      (where) => lookup(source, checkSyncFunction(key, where), checkSyncFunction(combine, where)),
      { resources: [source.resource] },
    );
  }

  keyBy(callback: AnyCallback, options: { partitioned?: boolean } = {}): StreamBuilder {
    checkOptionNames(options, ["partitioned"], this.#graph.at("keyBy"));
    const partitioned = checkFlag(options.partitioned, `${this.#graph.at("keyBy")}, partitioned`);
    const create = (where: string): Transform => keyBy(checkSyncFunction(callback, where));
    return this.#transform("keyBy", create, { partitioned }, true);
  }

  union(...others: unknown[]): StreamBuilder {
    const name = this.#graph.numbered("union");
    const inputs = [this, ...others].map((stream) => this.#asStream(stream, name).#node);
    const { emit } = this.#node.shape;
    if (emit === "complete" || inputs.some((input) => input.shape.emit !== emit)) {
      throw invalidPipeline(
        this.#graph.at(name),
        'its streams must all emit "append" or all emit "update" or all emit "changes". Give them separate sinks.',
      );
    }
    const shape = { ...this.#node.shape, keyed: inputs.every((input) => input.shape.keyed) };
    return this.#next({ kind: "union", name, inputs, shape }, false);
  }

  to(sink: Sink<unknown> & { readonly canRepeatName?: boolean }): this {
    if (typeof sink?.open !== "function") {
      throw invalidPipeline(this.#graph.at("to"), 'expected a sink, such as tableSink("Name").');
    }
    let name = checkName(sink.name, "step", this.#graph.at("to"));
    if (sink.canRepeatName && this.#graph.hasStepOrSink(name)) name = this.#graph.numbered(name);
    const { shape } = this.#node;
    const problem = problemOfSink(sink, shape);
    if (problem !== undefined) throw invalidPipeline(this.#graph.at(name), problem);
    this.#graph.add({ kind: "sink", name, inputs: [this.#node], shape, sink });
    return this;
  }

  get late(): StreamBuilder | undefined {
    const step = this.#node;
    if (step.kind !== "stateful" || !step.definition.canRefuseLate) return this.#late;
    const name = `${step.name}.late`;
    this.#late ??= this.#next({ kind: "late", name, inputs: [step], shape: APPEND_ONLY }, true);
    return this.#late;
  }

  #transform(
    kind: string,
    create: (where: string) => Transform,
    more: Partial<Pick<TransformNode, "shape" | "partitioned" | "resources">> = {},
    isKeyed = this.#isKeyed,
  ): StreamBuilder {
    const name = this.#graph.numbered(kind);
    const transform = create(this.#graph.at(name));
    const base = { name, inputs: [this.#node], shape: this.#node.shape };
    return this.#next({ kind: "transform", ...base, transform, ...more }, isKeyed);
  }

  #stateful(name: string, define: (where: string) => Step, others: Upstream[]): StreamBuilder {
    const where = this.#graph.at(checkName(name, "step", this.#graph.at("a stateful step")));
    const { takesUpdates, takesChanges, takesNoKey, ...step } = define(where);
    if (takesNoKey && !this.#isKeyed)
      return this.#asOneGroup((keyed) => keyed.#stateful(name, define, []));
    const streams = [this.#upstream, ...others];
    if (streams.some((stream) => !stream.isKeyed)) {
      throw invalidPipeline(where, "its input has no key. Call keyBy first.");
    }
    const inputs = streams.map((stream) => stream.node);
    const problem = problemOfInputs(inputs, { takesUpdates, takesChanges });
    if (problem !== undefined) throw invalidPipeline(where, problem);
    return this.#next({ kind: "stateful", name, inputs, ...step }, true);
  }

  #asOneGroup(addStep: (keyed: StreamBuilder) => StreamBuilder): StreamBuilder {
    const step = addStep(
      this.#transform("oneGroup", () => keyBy(() => null), { partitioned: false }, true),
    );
    const rows = step.#transform("withoutKey", () => withoutKey, {}, false);
    rows.#late = step.late && new StreamBuilder(this.#graph, step.late.#node, false);
    return rows;
  }

  #next(node: Node, isKeyed: boolean): StreamBuilder {
    return new StreamBuilder(this.#graph, this.#graph.add(node), isKeyed);
  }

  #asStream(value: unknown, step: string): StreamBuilder {
    if (value instanceof StreamBuilder) return value;
    throw invalidPipeline(this.#graph.at(step), "expected another stream of this pipeline.");
  }
}
