import { invalidPipeline, messageOf } from "../../errors.js";
import type { UserAggregate } from "../../operators/aggregates/aggregate.js";
import { type Columns, foldColumns } from "../../operators/stateful/reducer.js";
import { runningAggregate } from "../../operators/stateful/running-aggregate.js";
import { checkChoice, checkOptionNames, checkSyncFunction } from "../../options/checks.js";
import type { EventMetadata } from "../../values/metadata.js";
import { copyValue } from "../../values/storable.js";
import type { KeyedStream } from "../streams.js";
import { columnsOf } from "./columns.js";
import { type StepOptions, VERSIONED, type Versioned, versionOf } from "./step-options.js";
import type { Step, Upstream } from "./upstream.js";

export interface FoldSteps<K, T> {
  /** Each key starts from a copy of `initial`. `step` may change the value, and must return it. */
  fold<V>(
    name: string,
    initial: V,
    step: (value: V, event: T, metadata: EventMetadata) => V,
    options?: Versioned<V> & { readonly emit?: "update" | "complete" | "changes" },
  ): KeyedStream<K, { key: K; value: V }>;
}

export function aggregateSteps(from: Upstream): object {
  return {
    aggregate: (name: string, aggregates: unknown, options: StepOptions = {}) =>
      from.stateful(name, (where) =>
        runningStep("aggregate", columnsOf(aggregates, where), options, where),
      ),
    fold: (name: string, initial: unknown, step: unknown, options: StepOptions = {}) =>
      from.stateful(name, (where) => foldStep(initial, step, options, where)),
  };
}

function foldStep(initial: unknown, step: unknown, options: StepOptions, where: string): Step {
  const add = checkSyncFunction(step, where) as UserAggregate<unknown, unknown>["add"];
  let start: unknown;
  try {
    start = copyValue(initial, "its initial value");
  } catch (error) {
    throw invalidPipeline(where, messageOf(error));
  }
  return runningStep("fold", foldColumns(start, add), options, where);
}

function runningStep(
  kind: "aggregate" | "fold",
  columns: Columns,
  options: StepOptions,
  where: string,
): Step {
  checkOptionNames(options, ["emit", ...VERSIONED], where);
  if (options.emit === "append") {
    throw invalidPipeline(where, 'without a window no row is ever final. Use emit: "update".');
  }
  const emit = checkChoice(options.emit, ["update", "complete", "changes"], `${where}, emit`);
  return {
    definition: runningAggregate(kind, columns, emit),
    shape: { emit, keyed: true, rowsCanVanish: false },
    takesNoKey: kind === "aggregate",
    ...versionOf(options, where),
  };
}
