import { invalidPipeline } from "../../errors.js";
import { fixedWindowAggregate } from "../../operators/stateful/fixed-window.js";
import { sessionAggregate } from "../../operators/stateful/session-window.js";
import type { Windows } from "../../operators/windows/window.js";
import { checkChoice, checkOptionNames } from "../../options/checks.js";
import type { Stream, WithLate } from "../streams.js";
import {
  type AggregateOptions,
  type Aggregates,
  columnsOf,
  type Results,
  type Row,
} from "./columns.js";
import { slidingStep } from "./sliding.js";
import { type StepOptions, VERSIONED, versionOf } from "./step-options.js";
import type { Step, Upstream } from "./upstream.js";

/** The windows of a stream with no key. */
export interface WholeWindowedStream<T> {
  aggregate<A extends Aggregates<T>>(
    name: string,
    aggregates: A,
    options?: AggregateOptions<"append" | "update" | "complete">,
  ): Stream<Row<{ windowStart: Date; windowEnd: Date } & Results<A>>> & {
    readonly late: Stream<T>;
  };
}

export interface WindowedStream<K, T> {
  aggregate<A extends Aggregates<T>>(
    name: string,
    aggregates: A,
    options?: AggregateOptions<"append" | "update" | "complete">,
  ): WithLate<K, Row<{ key: K; windowStart: Date; windowEnd: Date } & Results<A>>, T>;
}

export function windowSteps(from: Upstream): object {
  return {
    window: (windows: Windows) => ({
      aggregate: (name: string, aggregates: unknown, options: StepOptions = {}) =>
        from.stateful(name, (where) => windowStep(windows, aggregates, options, where)),
    }),
  };
}

function windowStep(
  windows: Windows,
  aggregates: unknown,
  options: StepOptions,
  where: string,
): Step {
  if (windows?.kind === "sliding") return slidingStep(windows, aggregates, options, where);
  checkOptionNames(options, ["emit", ...VERSIONED], where);
  const emit = checkChoice(options.emit, ["append", "update", "complete"], `${where}, emit`);
  const columns = columnsOf(aggregates, where);
  const shape = { emit, keyed: true, rowsCanVanish: false };
  const common = { takesNoKey: true, ...versionOf(options, where) };
  if (windows?.kind === "fixed") {
    return { definition: fixedWindowAggregate(windows, columns, emit), shape, ...common };
  }
  if (windows?.kind !== "session") {
    throw invalidPipeline(where, "window() takes tumbling(), hopping() or session().");
  }
  if (emit === "update") {
    throw invalidPipeline(
      where,
      'sessions merge, which would leave stale rows behind. Use emit: "append" or "complete".',
    );
  }
  const unmergeable = columns.find(([, column]) => "user" in column && !column.user.merge);
  if (unmergeable) {
    throw invalidPipeline(where, `sessions merge, so "${unmergeable[0]}" needs a merge function.`);
  }
  return {
    definition: sessionAggregate(windows, columns, emit),
    shape: { ...shape, rowsCanVanish: emit === "complete" },
    ...common,
  };
}
