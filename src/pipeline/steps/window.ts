import { invalidPipeline } from "../../errors.js";
import { fixedWindowAggregate } from "../../operators/stateful/fixed-window.js";
import type { Columns } from "../../operators/stateful/reducer.js";
import { sessionAggregate } from "../../operators/stateful/session-window.js";
import type { SessionWindows, Windows } from "../../operators/windows/window.js";
import { checkChoice, checkOptionNames } from "../../options/checks.js";
import type { Duration } from "../../options/duration.js";
import type { StreamShape } from "../../ports/sink.js";
import type { Stream, WithLate } from "../streams.js";
import {
  type AggregateOptions,
  type Aggregates,
  columnsOf,
  type Results,
  type Row,
} from "./columns.js";
import { slidingStep } from "./sliding.js";
import { latenessMs, type StepOptions, VERSIONED, versionOf } from "./step-options.js";
import type { Step, Upstream } from "./upstream.js";

export interface WindowOptions extends AggregateOptions<StreamShape["emit"]> {
  /** Events this much behind the watermark still count, and correct a closed window's row. */
  readonly lateness?: Duration;
}

/** The windows of a stream with no key. */
export interface WholeWindowedStream<T> {
  aggregate<A extends Aggregates<T>>(
    name: string,
    aggregates: A,
    options?: WindowOptions,
  ): Stream<Row<{ windowStart: Date; windowEnd: Date } & Results<A>>> & {
    readonly late: Stream<T>;
  };
}

export interface WindowedStream<K, T> {
  aggregate<A extends Aggregates<T>>(
    name: string,
    aggregates: A,
    options?: WindowOptions,
  ): WithLate<K, Row<{ key: K; windowStart: Date; windowEnd: Date } & Results<A>>, T>;
}

const EMITS = ["append", "update", "complete", "changes"] as const;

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
  checkOptionNames(options, ["emit", "lateness", ...VERSIONED], where);
  const emit = checkChoice(options.emit, EMITS, `${where}, emit`);
  const columns = columnsOf(aggregates, where);
  const lateMs = latenessMs(options, where);
  const common = { takesNoKey: true, ...versionOf(options, where) };
  if (windows?.kind === "session") {
    return { ...sessionStep(windows, columns, emit, lateMs, where), ...common };
  }
  if (windows?.kind !== "fixed") {
    throw invalidPipeline(where, "window() takes tumbling(), hopping(), sliding() or session().");
  }
  if (lateMs > 0 && options.emit === "append") {
    throw invalidPipeline(
      where,
      'with lateness a row can come again, which emit: "append" rules out. Leave emit out, and a ' +
        "row comes when its window closes and whenever a late event changes it.",
    );
  }
  const isCorrected = emit === "append" && lateMs > 0;
  return {
    definition: fixedWindowAggregate(windows, columns, emit, lateMs),
    shape: { emit: isCorrected ? "update" : emit, keyed: true, rowsCanVanish: false },
    ...common,
  };
}

function sessionStep(
  windows: SessionWindows,
  columns: Columns,
  emit: StreamShape["emit"],
  lateMs: number,
  where: string,
): Pick<Step, "definition" | "shape"> {
  if (emit === "update") {
    throw invalidPipeline(
      where,
      'sessions merge, which would leave stale rows behind. Use emit: "changes", which deletes ' +
        'them, or "append" or "complete".',
    );
  }
  if (emit === "append" && lateMs > 0) {
    throw invalidPipeline(
      where,
      "a late event can lengthen or join sessions whose rows have left, and those rows must then " +
        'be deleted. With lateness, use emit: "changes" or "complete". Or raise watermarkDelay.',
    );
  }
  const unmergeable = columns.find(([, column]) => "user" in column && !column.user.merge);
  if (unmergeable) {
    throw invalidPipeline(where, `sessions merge, so "${unmergeable[0]}" needs a merge function.`);
  }
  return {
    definition: sessionAggregate(windows, columns, emit, lateMs),
    shape: { emit, keyed: true, rowsCanVanish: emit === "complete" },
  };
}
